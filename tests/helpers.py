"""Random operators, and references that share no code with the package."""

import itertools
import math
import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import quimb as qu
import quimb.tensor as qtn
import qutip
import scipy.optimize
import scipy.stats

import quimb_unravel as qun
from quimb_unravel.unravelings import NAMED

X, Y, Z = (np.array(qu.pauli(letter)) for letter in "XYZ")
LOWER = np.array([[0, 1], [0, 0]])
UNRAVELINGS = ["jump", "homodyne", "projector", "gedo", "2-geo", "geo", "wootters", "concurrence"]


def matrix(rng, d):
    return (rng.normal(size=(d, d)) + 1j * rng.normal(size=(d, d))) / math.sqrt(2 * d)


def hermitian(rng, d):
    a = matrix(rng, d)
    return (a + a.conj().T) / 2


def unitary(rng, d):
    return scipy.stats.unitary_group.rvs(d, random_state=rng)


def ket(rng, size):
    v = rng.normal(size=size) + 1j * rng.normal(size=size)
    return v / np.linalg.norm(v)


def kraus(rng, k, d):
    return unitary(rng, k * d)[:, :d].reshape(k, d, d)


def mps(vector, dims=2):
    return qtn.MatrixProductState.from_dense(np.array(vector, complex), dims, cutoff=0)


def scrambled(psi, rng):
    """The same ray in no canonical form, and not normalised."""
    psi = psi.copy()
    for i in range(psi.L - 1):
        gauge = np.eye(psi.bond_size(i, i + 1)) + 0.4 * matrix(rng, psi.bond_size(i, i + 1))
        psi.insert_gauge(gauge, i, i + 1)
    return psi * 1.7


def dense(state):
    """The density matrix of an MPS or MPO."""
    array = np.array(state.to_dense())
    return array @ array.conj().T if array.shape[1] == 1 else array


def full(op, where, dims):
    """A local matrix on the whole chain, by QuTiP."""
    where = [int(site) for site in np.ravel(where)]
    local = [dims[site] for site in where]
    return qutip.expand_operator(qutip.Qobj(op, dims=[local, local]), list(dims), where)


def apply_dense(channel, rho, dims):
    operators = [full(k, channel.where, dims).full() for k in channel.kraus]
    return sum(k @ rho @ k.conj().T for k in operators)


def mesolve(terms, jumps, state, times, dims):
    """ρ at each time. Terms and jumps are triples of matrix, sites and strength."""
    zero = qutip.qzero(list(dims))
    H, collapse = [zero], []
    for op, where, f in terms:
        wide = full(op, where, dims)
        H.append([wide, lambda t, f=f: f(t)] if callable(f) else f * wide)
    for op, where, f in jumps:
        c = full(op, where, dims)
        collapse.append([c, lambda t, f=f: math.sqrt(f(t))] if callable(f) else math.sqrt(f) * c)
    state = np.outer(state, state.conj()) if state.ndim == 1 else state
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6, "normalize_output": False}
    collapse = [qutip.QobjEvo(c, function_style="pythonic") for c in collapse or [zero]]
    H = qutip.QobjEvo(H, function_style="pythonic")
    run = qutip.mesolve(H, qutip.Qobj(state, dims=zero.dims), times, collapse, options=options)
    return [rho.full() for rho in run.states]


def lindblad(terms, jumps):
    return qun.Lindblad([qun.Term(*t) for t in terms], [qun.Jump(*j) for j in jumps])


def random_chain(rng, dims):
    """Complex, asymmetric terms on each site and bond, and a jump on each site."""
    terms = [(hermitian(rng, d), i, 1) for i, d in enumerate(dims)]
    pairs = enumerate(itertools.pairwise(dims))
    terms += [(hermitian(rng, a * b), (i, i + 1), 1.3) for i, (a, b) in pairs]
    return terms, [(matrix(rng, d), i, rng.uniform(0.4, 1)) for i, d in enumerate(dims)]


def probes(rng, dims):
    """Matrices and sites to measure: every site, and the two ends in reverse."""
    found = {f"site {i}": (hermitian(rng, d), i) for i, d in enumerate(dims)}
    if len(dims) > 1:
        found["ends"] = (matrix(rng, dims[0] * dims[-1]), (len(dims) - 1, 0))
    return found


def wire(L, letters, rate=1, bias=1, dephasing=0, delta=1):
    """A spin chain that is pumped at one end and drained at the other, and its current."""
    H = [
        qun.Term(2 * p, (i, i + 1), delta if p == "Z" else 1) for i in range(L - 1) for p in letters
    ]
    jumps = [qun.Jump("Z", i, dephasing) for i in range(L)]
    for site, sign in (0, bias), (L - 1, -bias):
        jumps += [
            qun.Jump(LOWER, site, rate * (1 + sign)),
            qun.Jump(LOWER.T, site, rate * (1 - sign)),
        ]
    middle = L // 2 - 1, L // 2
    return qun.Lindblad(H, jumps), {"j": [qun.Term("XY", middle, 2), qun.Term("YX", middle, -2)]}


def kicked_ising(L, steps):
    X = np.array([[0, 1], [1, 0]])
    kick = np.diag(np.exp([-0.15j, 0.15j])) @ (np.cos(0.35) * np.eye(2) - 1j * np.sin(0.35) * X)
    coupling = np.diag(np.exp(-0.45j * np.array([1, -1, -1, 1])))
    layer = [qun.Channel(kick, i) for i in range(L)]
    for i in [*range(0, L - 1, 2), *range(1, L - 1, 2)]:
        layer.append(qun.Channel(coupling, (i, i + 1)))
        layer += [qun.channels.depolarizing(0.005, site) for site in (i, i + 1)]
    return qun.NoisyCircuit([layer] * steps)


def kerr(L, d, drive):
    """The terms and jumps of a driven chain of Kerr cavities, and the lowering operator."""
    a = np.diag(np.sqrt(np.arange(1, d)), 1)
    hop = np.exp(0.4j) * np.kron(a.T, a)
    terms = [(hop + hop.conj().T, (i, i + 1), 1) for i in range(L - 1)] + [(a + a.T, 0, drive)]
    terms += [(a.T @ a.T @ a @ a + 0.3 * a.T @ a, i, 1) for i in range(L)]
    return terms, [(a, i, 1) for i in range(L)], a


def in_qutip(terms, jumps, dims):
    return sum(c * full(op, at, dims) for op, at, c in terms), [
        r**0.5 * full(op, at, dims) for op, at, r in jumps
    ]


def as_terms(found):
    return {name: qun.Term(*pair) for name, pair in found.items()}


def expected(found, states, dims):
    wide = {name: full(*pair, dims).full() for name, pair in found.items()}
    return {name: np.array([np.trace(op @ rho) for rho in states]) for name, op in wide.items()}


def error(result, reference):
    reference = getattr(reference, "mean", reference)
    assert reference, "There is nothing to compare."
    return np.max([np.max(_gap(result, name, reference[name])) for name in reference])


def _gap(result, name, values):
    """A NaN fails here, since it would slip through a later comparison or a `max`."""
    assert np.shape(values) in ((), result.mean[name].shape), name
    gap = np.abs(result.mean[name] - values)
    assert not np.isnan(gap).any(), name
    return gap


def assert_within_error_bars(result, reference, floor=1e-6):
    reference = getattr(reference, "mean", reference)
    assert reference, "There is nothing to compare."
    for name, values in reference.items():
        assert np.isfinite(result.stderr[name]).all(), name
        assert (_gap(result, name, values) <= 5 * result.stderr[name] + floor).all(), name


def entropy(vector, left):
    p = np.linalg.svd(np.reshape(vector, (left, -1)), compute_uv=False) ** 2
    return scipy.stats.entropy(p, base=2)


def formation(rho):
    c = qutip.concurrence(qutip.Qobj(rho, dims=[[2, 2], [2, 2]]))
    p = (1 + math.sqrt(max(1 - c * c, 0))) / 2
    return scipy.stats.entropy([p, 1 - p], base=2)


def chosen(psi, channel, unraveling):
    """The isometry that an unraveling picks, and the overlaps at the cuts that it looks at."""
    seen = types.SimpleNamespace()

    def watch(kraus, view):
        seen.isometry = NAMED[unraveling](kraus, view)
        seen.overlaps = [view.overlaps(cut) for cut in view.cuts]
        return seen.isometry

    qun.branches(psi, channel, watch)
    return seen


def least_over_rotations(cost, dt):
    """The minimum of `cost(T)` over two-outcome mixings: a grid, then a simplex search."""

    def at(x):
        cos, sin, phase = np.cos(x[0]), np.sin(x[0]), np.exp(1j * x[1])
        return cost(np.array([[cos, sin * phase], [sin, -cos * phase]]))

    angles = [0, *np.geomspace(0.1 * dt**0.5, np.pi / 4, 10)]
    start = min(itertools.product(angles, np.arange(12) * np.pi / 6), key=at)
    options = {"xatol": 1e-6, "fatol": 1e-13}
    return scipy.optimize.minimize(at, start, method="Nelder-Mead", options=options).fun


def run(*args, **options):
    """Trajectories in this process, with a seed."""
    return qun.evolve_trajectories(*args, **{"seed": 0, "workers": 1} | options)


def run_sweep(*args, **options):
    """The same on the MPS, which small problems would not get by default."""
    return run(*args, **{"engine": "sweep"} | options)


def mpo_sweep(*args, **options):
    return qun.evolve_mpo(*args, **{"engine": "sweep"} | options)


SAMPLERS = [run, run_sweep]
SOLVERS = [qun.evolve_exact, qun.evolve_mpo, mpo_sweep, *SAMPLERS]


def environment():
    """For a subprocess that imports what this one does."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def mpi(script):
    """Run a script on three ranks of this machine, which talk on loopback only."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    local = {"FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo", "UCX_TLS": "self,sm"}
    command = [mpiexec, "-iface", "lo", "-n", "3", sys.executable, "-m", "mpi4py.futures", script]
    subprocess.run(command, env=environment() | local, check=True, timeout=200)


def run_script(name):
    """One of the manual's scripts, as its page says to start it."""
    if name == "mpi_job.py":
        mpi(name)
    for task in range({"array_job.py": 2, "dask_job.py": 1}.get(name, 0)):
        variables = environment() | {"SLURM_ARRAY_TASK_ID": str(task)}
        subprocess.run([sys.executable, name], env=variables, check=True, timeout=200)


def eagle_edges():
    """The 144 edges of IBM's heavy-hex graph: seven rows, with four bridges between each two."""
    starts = [0, 18, 37, 56, 75, 94, 113]
    rows = [{column: start + column for column in range(15)} for start in starts]
    del rows[0][14]
    rows[-1] = {column: 112 + column for column in range(1, 15)}
    edges = [(row[n], row[n + 1]) for row in rows for n in row if n + 1 in row]
    for n, (upper, lower) in enumerate(itertools.pairwise(rows)):
        for bridge, column in enumerate(range(2 * (n % 2), 15, 4), max(upper.values()) + 1):
            edges += [(upper[column], bridge), (bridge, lower[column])]
    return edges


def kicked_graph(edges, theta, phi, steps, noise=0):
    """Each step is RX(theta) on every qubit, RZZ(phi) on every edge, and depolarizing noise."""
    qubits = range(max(map(max, edges)) + 1)
    kick = np.cos(theta / 2) * np.eye(2) - 1j * np.sin(theta / 2) * X
    rzz = np.diag(np.exp(-0.5j * phi * np.array([1, -1, -1, 1])))
    layer = [qun.Channel(kick, i) for i in qubits] + [qun.Channel(rzz, edge) for edge in edges]
    layer += [qun.channels.depolarizing(noise, i) for i in qubits if noise]
    return qun.NoisyCircuit([layer] * steps)


#: These are observables of IBM's experiment, with θ and the means without and with noise of 0.01.
EAGLE_STRINGS = {
    "weight 10": (
        qun.Term("XXXYYZZZZZ", (13, 29, 31, 9, 30, 8, 12, 17, 28, 32)),
        13 * np.pi / 32,
        (0.521356, 0.39755),
    ),
    "weight 17": (
        qun.Term(
            8 * "X" + "Y" + 8 * "Z",
            (37, 41, 52, 56, 57, 58, 62, 79, 75, 38, 40, 42, 63, 72, 80, 90, 91),
        ),
        13 * np.pi / 32,
        (-0.330267, -0.19014),
    ),
    "weight 1": (qun.Term("Z", 62), np.pi / 4, (0.51941, 0.47876)),
}
