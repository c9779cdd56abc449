"""24 qubits under 24 layers of Haar gates, each qubit of a gate depolarized by 0.1, beside Aer.

python tests/benchmarks/circuits.py
"""

from common import header, row, side_by_side  # isort: skip

from functools import partial

from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator, noise

import quimb_unravel as qun

L, DEPTH, SHOTS = 24, 24, 16


def main():
    circuit, model = QuantumCircuit(L), noise.NoiseModel()
    for step in range(DEPTH):
        for i in range(step % 2, L - 1, 2):
            circuit.unitary(random_unitary(4, seed=step * L + i), [i, i + 1])
    circuit.measure_all()
    error = noise.depolarizing_error(0.1, 1)
    model.add_all_qubit_quantum_error(error.tensor(error), "unitary")
    gates = qun.NoisyCircuit.from_qiskit(circuit)
    ours = qun.NoisyCircuit(
        [
            [*layer, *(qun.channels.depolarizing(0.1, i) for gate in layer for i in gate.where)]
            for layer in gates.layers
        ]
    )

    def sample(unraveling, chi, count=SHOTS):
        return qun.evolve_trajectories(
            ours, "0" * L, [DEPTH], {"S": qun.Entropy(L // 2)}, unraveling=unraveling,
            max_bond=chi, trajectories=count, shots_per_trajectory=1, seed=0, workers=1,
        )  # fmt: skip

    sample("wootters", 4, 1)
    header(
        "χ",
        "jump, ms",
        "Aer / jump",
        "entanglement: jump",
        "wootters",
        "discarded: jump",
        "wootters",
    )
    for chi in (8, 32, 64):
        aer = AerSimulator(
            method="matrix_product_state",
            noise_model=model,
            max_parallel_threads=1,
            matrix_product_state_max_bond_dimension=chi,
            matrix_product_state_truncation_threshold=1e-10,
        )
        theirs, seconds = side_by_side(
            lambda aer=aer: aer.run(circuit, shots=SHOTS).result(),
            partial(sample, "jump", chi),
            rounds=5 if chi == 8 else 1,
        )
        jump, wootters = sample("jump", chi), sample("wootters", chi)
        entropies = (float(r.mean["S"][0]) for r in (jump, wootters))
        row(
            chi,
            1e3 * seconds / SHOTS,
            theirs / seconds,
            *entropies,
            jump.discarded[0],
            wootters.discarded[0],
        )


if __name__ == "__main__":
    main()
