"""The sizes past which input is refused. The manual's table of limits lists the same."""

#: This limits the sites of a term or channel that is given as one matrix. A product of factors has
#: no limit.
TERM_SITES = 10
#: This limits the bond dimension of the MPO for one time step of a long string, a collective jump
#: or an MPO's remainder.
WIDE_BOND = 128
#: This limits the rows of a local matrix.
OPERATOR_SIZE = 1024
#: This limits the rows of a jump's matrix on one site, and on several.
JUMP_LEVELS = 512
JUMP_SIZE = 64
#: This limits the rows of a local matrix in the MPO solver, whose tensors grow with the square of
#: that.
MPO_OPERATOR_SIZE = 256
#: This limits the qubits in one depolarizing channel, which has 4ⁿ operators.
DEPOLARIZING_SITES = 5
#: This limits the Kraus operators in the channel of one jump on more than 64 levels.
JUMP_OPERATORS = 200
#: This limits the time steps in a run.
STEPS = 10_000_000
#: This limits the functions of time multiplied by steps: their values are tabulated before the run.
TABULATED_VALUES = 100_000_000
#: This limits the rows of the dense density matrix in the exact solver.
DENSE_SIZE = 2048
#: This limits the entries of the largest tensor in an exact light cone, and multiplications in all
#: of them.
CONE_ENTRIES = 2**26
CONE_COST = 10**12
#: This limits the entries of one tensor in `evolve_network`, while a gate acts on it.
NETWORK_ENTRIES = 2**28
#: This limits the channels on several sites in one light cone. Past it, even planning takes too
#: long.
CONE_CHANNELS = 2000
#: This limits the qubits or classical bits of an OpenQASM program.
QASM_BITS = 10_000
#: This limits the gate definitions, included files or brackets within one another.
NESTING = 200
#: This limits the operations in an imported circuit, once its definitions are opened up.
CIRCUIT_OPERATIONS = 1_000_000
#: `evolve_exact` finds a pulse whose length is the run's divided by this.
PULSE_SHARE = 100_000
#: This limits the amplitudes of a ket in the vector engine.
VECTOR_SIZE = 2**24
#: This limits the rows of a `Reduced` state, and of a scattered set of sites whose entropy an MPS
#: or MPO gives.
REGION_ROWS = 256
#: This limits the entries of the tensor from which an MPS or MPO gives either.
REGION_ENTRIES = 2**26
#: This limits the classical bits that a deterministic solver keeps at one time, and rows of a gate
#: with its bits.
LIVE_BITS = 6
CONDITIONED_ROWS = 128
#: This limits the classical bits of any circuit.
CLASSICAL_BITS = 1_000_000
