"""The adapters read the objects of quimb, Qiskit, Aer and OpenQASM as ours."""
