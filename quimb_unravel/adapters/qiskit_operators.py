"""Reading Qiskit's sums of Pauli strings. Qubit ``k`` is site ``k``."""

from typing import Any

from ..operators.term import Term
from .extras import require


def is_a(value: Any, kind: str) -> bool:
    """Return whether ``value`` is of that class of Qiskit's or of Aer's."""
    return any(
        k.__name__ == kind and str(k.__module__).startswith("qiskit") for k in type(value).__mro__
    )


def is_pauli(value: Any) -> bool:
    """Return whether it is one of Qiskit's Pauli strings, or a sum of them."""
    return is_a(value, "SparsePauliOp") or is_a(value, "Pauli")


def pauli_terms(name: str, operator: Any) -> tuple[Term, ...]:
    """Return a term for each string, on the sites where it is not the identity."""
    operator = require("qiskit.quantum_info").SparsePauliOp(operator)
    if operator.parameters:
        raise ValueError(f"`{name}` has unbound parameters. Assign them first.")
    strings = operator.to_sparse_list()
    return tuple(Term(letters or "I", sites or 0, complex(c)) for letters, sites, c in strings)
