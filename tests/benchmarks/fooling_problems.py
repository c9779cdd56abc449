"""Problems with known answers that are built to fool `evolve`.

Most stand beside idle sites, which keep dense kets out of the race. Their answers come from the
exact solver or from a dense ket, on the sites that take part, or from a closed form.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import quimb_unravel as qun

LOWER = np.array([[0, 1], [0, 0]])
X = np.array([[0, 1], [1, 0]])
PLUS = np.array([1, 1]) / np.sqrt(2)


def beside_idle(rng, dynamics, bits, times, observables):
    right = qun.evolve_exact(dynamics, bits, times, observables).mean
    return (dynamics, bits + "0" * int(rng.choice([16, 24, 60])), times, observables), right


def random_bits(rng, L):
    return "".join(rng.choice(["0", "1"], L))


def hopping(L, coeff=0.5):
    return [qun.Term(p, (i, i + 1), coeff) for i in range(L - 1) for p in ("XX", "YY")]


def chaotic(rng, sites):
    """These are the strings, sites and strengths of a disordered chain."""
    bonds = [(p, (i, i + 1), rng.normal(0.5, 0.2)) for i in sites[:-1] for p in ("XX", "ZZ")]
    return bonds + [(p, (i,), rng.normal(0.5, 0.2)) for i in sites for p in "XZ"]


def product_ket(vectors):
    import quimb.tensor as qtn

    return qtn.MPS_product_state([np.array(vector, complex) for vector in vectors])


def by_dense_ket(terms, vectors, times, observable):
    """Return the mean of one term under a closed chain, at evenly spaced times after 0."""

    def sparse(term):
        before = scipy.sparse.eye_array(2 ** term.where[0])
        if len(term.where) == 2 and term.where[1] > term.where[0] + 1:  # Only ZZ is ever distant.
            first, second = (sparse(qun.Term("Z", site)) for site in term.where)
            return term.coeff * first @ second
        after = scipy.sparse.eye_array(2 ** (len(vectors) - 1 - term.where[-1]))
        return term.coeff * scipy.sparse.kron(scipy.sparse.kron(before, term.matrix), after, "csr")

    psi = functools.reduce(np.kron, vectors).astype(complex)
    H = sum(map(sparse, terms))
    kets = scipy.sparse.linalg.expm_multiply(-1j * H, psi, 0, times[-1], len(times) + 1)[1:]
    return np.array([np.vdot(ket, sparse(observable) @ ket).real for ket in kets])


def echo(rng):
    """A chaotic chain runs backward from halfway, under weak noise."""
    half = rng.uniform(1, 3)
    H = []
    for letters, sites, strength in chaotic(rng, range(7)):
        H.append(qun.Term(strength * qun.Term(letters, sites).matrix, sites, backward(half)))
    model = qun.Lindblad(H, [qun.Jump("Z", i, 10 ** rng.uniform(-4, -2.5)) for i in range(7)])
    return beside_idle(rng, model, random_bits(rng, 7), [half, 2 * half], {"z": qun.Term("Z", 3)})


@functools.cache
def backward(half):
    return lambda t: 1.0 if t < half else -1.0


def circuit_echo(rng):
    """Haar gates are undone under weak noise, so every qubit nearly comes back."""
    depth = int(rng.integers(3, 9))
    p = 10 ** rng.uniform(-3.5, -2)
    gates = [
        [(scipy.stats.unitary_group.rvs(4, random_state=rng), i) for i in range(n % 2, 7, 2)]
        for n in range(depth)
    ]
    layers = [[qun.Channel(U, (i, i + 1)) for U, i in layer] for layer in gates]
    layers += [[qun.Channel(U.conj().T, (i, i + 1)) for U, i in layer] for layer in gates[::-1]]
    noise = [qun.channels.depolarizing(p, i) for i in range(8)]
    # Gates that do nothing keep the idle sites in the state.
    noise += [qun.Channel(np.eye(2), i) for i in range(8, 24)]
    z = {"z": qun.Profile("Z", range(8)) if rng.random() < 0.5 else qun.Term("Z", 4)}
    small = qun.NoisyCircuit([layer + noise[:8] for layer in layers])
    right = qun.evolve_exact(small, "0" * 8, [2 * depth], z).mean
    return (qun.NoisyCircuit([layer + noise for layer in layers]), "0" * 24, [2 * depth], z), right


def mirror(L):
    """This chain's modes have whole-number energies, so it is mirrored at π, and back at 2π."""
    strengths = [np.sqrt((i + 1) * (L - 1 - i)) / 4 for i in range(L - 1)]
    return [qun.Term(p, (i, i + 1), J) for i, J in enumerate(strengths) for p in ("XX", "YY")]


def revival(rng):
    """Some particles cross the chain and meet again. Under dephasing they stay free fermions."""
    L = int(rng.choice([15, 17, 19]))
    bits = np.zeros(L, int)
    bits[rng.choice(L, rng.integers(1, 5), replace=False)] = 1
    rate = 10 ** rng.uniform(-4, -2)
    model = qun.Lindblad(mirror(L), [qun.Jump("Z", i, rate) for i in range(L)])
    site = L - 1 - int(bits.argmax())
    problem = model, "".join(map(str, bits)), [np.pi], {"z": qun.Term("Z", site)}
    # The matrix of ⟨c†c⟩ obeys dC/dt = −i [h, C] − 4 rate (C − diag C).
    h = np.diag([np.sqrt((i + 1) * (L - 1 - i)) / 2 for i in range(L - 1)], 1)
    generator = -1j * (np.kron(h + h.T, np.eye(L)) - np.kron(np.eye(L), h + h.T))
    generator -= 4 * rate * np.diag(1 - np.eye(L).ravel())
    C = scipy.sparse.linalg.expm_multiply(np.pi * generator, np.diag(bits).ravel() + 0j)
    return problem, {"z": np.array([1 - 2 * C[site * (L + 1)].real])}


def hot_revival(rng):
    """One polarised spin in a fully mixed chain becomes a long string, and comes back."""
    import quimb.tensor as qtn

    L = int(rng.choice([5, 7, 9]))
    polarisation = rng.uniform(0.3, 1)
    factors = [(np.eye(2) + polarisation * X * (i == L // 2)) / 2 for i in range(L + 8)]
    state = qtn.MPO_product_operator(factors)
    problem = qun.Lindblad(mirror(L)), state, [2 * np.pi], {"x": qun.Term("X", L // 2)}
    return problem, {"x": np.array([polarisation])}


def weak_probe(rng):
    """A qubit is coupled weakly to the middle of a chain that fills any small bond dimension."""
    L = 13
    H = [qun.Term(*each) for each in chaotic(rng, range(1, L))]
    H.append(qun.Term("ZZ", (0, 6), 10 ** rng.uniform(-1.7, -0.7)))
    vectors = [PLUS, *(np.eye(2)[bit] for bit in rng.integers(2, size=L - 1))]
    times = np.arange(1, 4) * rng.uniform(0.7, 2)
    x = qun.Term("X", 0)
    problem = qun.Lindblad(H), product_ket(vectors + [[1, 0]] * 10), times, {"x": x}
    return problem, {"x": by_dense_ket(H, vectors, times, x)}


def commuting_probe(rng):
    """All terms commute, and the chain is entangled only between the outputs."""
    L = int(rng.choice([16, 22]))
    g = 10 ** rng.uniform(-2.3, -1.3)
    rate = 10 ** rng.uniform(-4, -2)
    H = [qun.Term("ZZ", (i, j)) for i in range(1, L) for j in (i + 1, i + 2) if j < L]
    H.append(qun.Term("ZZ", (0, L // 2), g))
    times = np.pi * np.arange(1, 5)
    model = qun.Lindblad(H, [qun.Jump("Z", i, rate) for i in range(L)])
    problem = model, product_ket([PLUS] * L), times, {"x": qun.Term("X", 0)}
    return problem, {"x": np.cos(2 * g * times) * np.exp(-2 * rate * times)}


def resonance(rng):
    """A probe's frequency is just that of a gap of three spins, and its line is narrow."""
    a, b = rng.uniform(0.6, 1.2, 2)
    g = 10 ** rng.uniform(-2.6, -1.8)
    H = [qun.Term("Z", 0, np.hypot(a, b)), qun.Term("XZ", (0, 1), g)]
    H += [qun.Term("XX", (1, 2), a), qun.Term("ZZ", (2, 3), b)]
    z = qun.Term("Z", 0)
    right = by_dense_ket(H, [[0, 1], *[[1, 0]] * 3], [1 / g], z)
    return (qun.Lindblad(H), "1" + "0" * 15, [1 / g], {"z": z}), {"z": right}


def idle_quench(rng):
    """A plain quench under weak noise, whose loss is tiny once it is averaged over the chain."""
    rate = 10 ** rng.uniform(-3.3, -1.5)
    model = qun.Lindblad(hopping(8), [qun.Jump("Z", i, rate) for i in range(8)])
    times = np.arange(4) * rng.uniform(0.4, 1.1)
    return beside_idle(rng, model, "01" * 4, times, {"z": qun.Term("Z", int(rng.integers(8)))})


def weak_noise(rng):
    """A chaotic chain decays slowly, and many values are asked for."""
    H = [qun.Term(*each) for each in chaotic(rng, range(7))]
    model = qun.Lindblad(H, [qun.Jump(LOWER, i, 10 ** rng.uniform(-3, -1.3)) for i in range(7)])
    times = np.arange(1, 5) * rng.uniform(0.4, 1.5)
    return beside_idle(rng, model, random_bits(rng, 7), times, {"z": qun.Profile("Z", range(7))})


def uneven_outputs(rng):
    """One particle hops, and a long first gap is followed by outputs that are close together."""
    L = 16
    close = rng.uniform(0.05, 0.15)
    times = rng.uniform(0.3, 1) + np.cumsum(close * rng.uniform(0.5, 1.5, rng.integers(50, 200)))
    energies, modes = np.linalg.eigh(np.eye(L, k=1) + np.eye(L, k=-1))
    right = 1 - 2 * np.abs(np.exp(-1j * np.outer(times, energies)) @ modes[0] ** 2) ** 2
    problem = qun.Lindblad(hopping(L)), "1" + "0" * (L - 1), times, {"z": qun.Term("Z", 0)}
    return problem, {"z": right}


def hidden_string(rng):
    """A ladder of CNOTs spreads one qubit's coherence over the chain, and gathers it again."""
    L = int(rng.choice([16, 30, 44]))
    p = 10 ** rng.uniform(-3, -2)
    ladder = [qun.Channel(np.eye(4)[[0, 1, 3, 2]], (i, i + 1)) for i in range(L - 1)]
    flips = [
        qun.Channel([np.sqrt(1 - p) * np.eye(2), np.sqrt(p) * np.diag([1, -1])], i)
        for i in range(L)
    ]
    circuit = qun.NoisyCircuit([ladder, flips, ladder[::-1]])
    state = product_ket([PLUS] + [[1, 0]] * (L - 1))
    # Each qubit ends in a Z eigenstate but the first. In between, no X has a mean.
    right = np.zeros((3, 4))
    right[2, 0] = (1 - 2 * p) ** L
    return (circuit, state, [1, 2, 3], {"x": qun.Profile("X", range(4))}), {"x": right}


def kicked(rng):
    """A Floquet circuit is close to a perfect flip, so it keeps a memory for long."""
    theta = rng.uniform(1.2, 1.55)
    kick = np.cos(theta) * np.eye(2) - 1j * np.sin(theta) * X
    layer = [qun.Channel(kick, i) for i in range(8)]
    for i in range(7):
        phases = np.exp(-1j * rng.uniform(0.3, 1) * np.array([1, -1, -1, 1]))
        layer.append(qun.Channel(np.diag(phases), (i, i + 1)))
    p = 10 ** rng.uniform(-3, -1.5)
    layer += [qun.channels.amplitude_damping(p, i) for i in range(8)]
    circuit = qun.NoisyCircuit([layer] * 16)
    return beside_idle(rng, circuit, random_bits(rng, 8), [8, 16], {"z": qun.Term("Z", 4)})


KINDS = [
    echo,
    circuit_echo,
    revival,
    hot_revival,
    weak_probe,
    commuting_probe,
    resonance,
    idle_quench,
    weak_noise,
    uneven_outputs,
    hidden_string,
    kicked,
]
