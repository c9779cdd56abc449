"""Small problems beside QuTiP, qsim and Aer.

python tests/benchmarks/small.py [mcsolve] [qsim] [mesolve] [idle]

The chain is H = Σ ZZ + X with decay 0.1, from 0…0 to t = 5, with ⟨Z⟩ of site 0 at 11 times.
"""

from common import header, row, run, side_by_side  # isort: skip

from functools import partial

import numpy as np
import qutip

import quimb_unravel as qun
from quimb_unravel.runtime.progress import muted

RATE, DT, TIMES = 0.1, 0.05, np.linspace(0, 5, 11)


def ours(L):
    H = [qun.Term("ZZ", (i, i + 1)) for i in range(L - 1)] + [qun.Term("X", i) for i in range(L)]
    model = qun.Lindblad(H, [qun.Jump([[0, 1], [0, 0]], i, RATE) for i in range(L)])
    return model, "0" * L, TIMES, {"z": qun.Term("Z", 0)}


@muted(UserWarning)  # The check for undrawn jumps repeats a trajectory, once for the whole run.
def sample(L, count, **options):
    return qun.evolve_trajectories(
        *ours(L), engine="vector", dt=DT, trajectories=count, seed=0, workers=1, **options
    )


def qutips(L):
    def at(op, i):
        return qutip.expand_operator(op, [2] * L, i).to("csr")

    Z = [at(qutip.sigmaz(), i) for i in range(L)]
    H = sum(Z[i] * Z[i + 1] for i in range(L - 1)) + sum(at(qutip.sigmax(), i) for i in range(L))
    jumps = [RATE**0.5 * at(qutip.destroy(2), i) for i in range(L)]
    return (H, qutip.basis([2] * L, [0] * L), TIMES, jumps), {"e_ops": [Z[0]]}


def mcsolve():
    """Milliseconds a trajectory. QuTiP has its fastest integrator, at an error like our step's."""
    header("sites", "ours", "mcsolve at its defaults / ours", "at its best / ours")
    loose = {"atol": 1e-5, "rtol": 1e-3, "norm_tol": 1e-3}
    settings = [{}, *({"method": method} | loose for method in ("adams", "vern7", "tsit5"))]
    for L in (8, 10, 12, 14):
        (arguments, named), count = qutips(L), max(2 ** (13 - L), 3)
        theirs = [
            partial(
                qutip.mcsolve,
                *arguments,
                **named,
                ntraj=count,
                seeds=0,
                options=o | {"progress_bar": ""},
            )
            for o in settings
        ]
        mine, default, *tuned = side_by_side(partial(sample, L, 16 * count), *theirs, rounds=2)
        row(L, 1e3 * mine / (16 * count), 16 * default / mine, 16 * min(default, *tuned) / mine)


def qsim():
    """Milliseconds a trajectory. qsim has single precision only, and one gate a bond and step."""
    import cirq
    import qsimcirq
    import scipy.linalg

    X, Z, one = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.eye(2)
    gate = scipy.linalg.expm(-1j * DT * (np.kron(Z, Z) + (np.kron(X, one) + np.kron(one, X)) / 2))
    header("sites", "qsim", "ours / qsim", "in single precision")
    for L in (12, 14, 16, 18, 20):
        q, count = cirq.LineQubit.range(L), max(2 ** (18 - L), 1)
        step = [cirq.MatrixGate(gate)(*q[i : i + 2]) for s in (1, 0) for i in range(s, L - 1, 2)]
        step += cirq.amplitude_damp(-np.expm1(-RATE * DT)).on_each(q)
        circuit = cirq.Circuit(step * 100)

        def theirs(fused, repetitions, circuit=circuit, q=q):
            options = qsimcirq.QSimOptions(fused, cpu_threads=1, ev_noisy_repetitions=repetitions)
            simulator = qsimcirq.QSimSimulator(options, seed=0)
            return simulator.simulate_expectation_values(circuit, [cirq.Z(q[0])])

        # Two counts, so that the translation of the circuit drops out of qsim's time.
        calls = [partial(theirs, fused, n) for fused in (2, 3, 4) for n in (1, 1 + count)]
        calls += [partial(sample, L, count, precision=p) for p in ("double", "single")]
        *seconds, double, single = side_by_side(*calls, rounds=2)
        best = min(np.subtract(seconds[1::2], seconds[::2]))
        row(L, 1e3 * best / count, double / best, single / best)


def mesolve():
    """Seconds on 8 sites. Errors are against mesolve at its tightest."""
    arguments, named = qutips(8)

    def theirs(method, tolerance):
        options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**6}
        return qutip.mesolve(*arguments, **named, options=options).expect[0]

    right = theirs("vern9", 1e-13)
    calls = {"evolve_exact": lambda: qun.evolve_exact(*ours(8)).mean["z"]}
    for method in ("adams", "vern9"):
        calls |= {f"mesolve, {method}, {t:g}": partial(theirs, method, t) for t in (1e-6, 1e-10)}
    header("solver", "seconds", "error")
    for (name, call), seconds in zip(
        calls.items(), side_by_side(*calls.values(), rounds=2), strict=True
    ):
        row(name, seconds, float(np.abs(call() - right).max()))


def idle():
    """Seconds for 20,000 noisy shots of a circuit on five qubits, alone and among 127."""
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator, noise

    model, calls = noise.NoiseModel(), []
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.01, 2), "cx")
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.03, 0.97]])
    for width, qubits in ((5, range(5)), (127, (14, 18, 19, 33, 39))):
        circuit = QuantumCircuit(width, 5)
        for _ in range(5):
            circuit.h(qubits[0])
            circuit.cx(qubits[:-1], qubits[1:])
        circuit.measure(qubits, range(5))
        noisy = qun.NoisyCircuit.from_qiskit(circuit, model)
        options = {"trajectories": 20000, "shots_per_trajectory": 1, "seed": 0, "workers": 1}
        calls.append(
            partial(qun.evolve_trajectories, noisy, "0" * width, [len(noisy)], {}, **options)
        )
    for method in ("statevector", "density_matrix"):
        aer = AerSimulator(method=method, noise_model=model, max_parallel_threads=1)
        calls.append(lambda aer=aer: aer.run(circuit, shots=20000).result())
    header("5 qubits", "among 127", "Aer's state vector", "Aer's density matrix")
    row(*side_by_side(*calls, rounds=2))


if __name__ == "__main__":
    run([mcsolve, qsim, mesolve, idle])
