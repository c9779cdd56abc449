"""The usual noise channels on qubits."""

from .operators.standard import (
    amplitude_damping,
    dephasing,
    depolarizing,
    pauli,
    thermal_relaxation,
)

__all__ = ["amplitude_damping", "dephasing", "depolarizing", "pauli", "thermal_relaxation"]
