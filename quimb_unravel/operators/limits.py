"""The sizes past which input is refused. The manual's table of limits lists the same."""

#: Sites in one term of a Hamiltonian, or in one channel. Product observables have no limit.
TERM_SITES = 10
#: Rows of a local matrix.
OPERATOR_SIZE = 1024
#: Rows of a jump operator: its exact channel comes from a matrix with the square of that.
JUMP_SIZE = 64
#: Rows of a local matrix in the MPO solver, whose tensors grow with the square of that.
MPO_OPERATOR_SIZE = 256
#: Qubits in one depolarizing channel, which has 4ⁿ operators.
DEPOLARIZING_SITES = 5
#: Time steps in a run.
STEPS = 10_000_000
#: Functions of time multiplied by steps: their values are tabulated before the run.
TABULATED_VALUES = 100_000_000
#: Rows of the dense density matrix in the exact solver.
DENSE_SIZE = 2048
#: Entries of the largest tensor in an exact light cone, and multiplications in all of them.
CONE_ENTRIES = 2**26
CONE_COST = 10**12
#: Channels on several sites in one light cone. Past it, even planning takes too long.
CONE_CHANNELS = 2000
