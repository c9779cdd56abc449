"""The objects of quimb, Qiskit, Aer and OpenQASM, read as ours."""
