"""QuTiP's operators on a whole system become terms and jumps. QuTiP reads the coefficients."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..operators.jump import Jump
from ..operators.local import is_matrix, with_dims
from ..operators.term import Term
from ..tensors.types import Sites
from .sparse_terms import local_terms


def is_qutip(value: Any) -> bool:
    """Return whether this is a ``Qobj`` or a ``QobjEvo``, without importing QuTiP."""
    return type(value).__module__.startswith("qutip.") and hasattr(value, "dims")


@dataclass(frozen=True)
class _Rate:
    """This is the rate of a jump whose operator has this coefficient."""

    coefficient: Callable[[float], complex]

    def __call__(self, t: float) -> float:
        return abs(self.coefficient(t)) ** 2


class QutipReader:
    """This reads one system's operators. ``args`` and ``tlist`` are for their coefficients."""

    def __init__(self, args: Any = None, tlist: Any = None) -> None:
        self._options = {"args": args, "tlist": tlist}
        #: These are the dimensions of the sites, once an operator has been read.
        self.dims: Sites = ()

    def terms(self, name: str, operator: Any) -> list[Term]:
        """Return the terms of a Hamiltonian or an observable."""
        found = []
        for terms, coefficient in self._parts(name, operator):
            found += [_timed(term, coefficient) for term in terms] if coefficient else terms
        return found

    def jump(self, name: str, operator: Any) -> Jump:
        """Return a collapse operator. A sum of local ones is one collective jump."""
        (terms, coefficient), *others = self._parts(name, operator)
        if others:
            raise ValueError(
                f"`{name}` must be one operator times one coefficient, but is a sum whose parts "
                "depend on time differently."
            )
        rate = _Rate(coefficient) if coefficient else 1.0
        first, *rest = terms
        if rest or not is_matrix(first):
            return Jump(terms, rate=rate)
        try:
            jump = Jump(first.matrix, first.where, rate)
        except ValueError as error:
            raise ValueError(str(error).replace("`op`", f"`{name}`")) from None
        return with_dims(jump, tuple(self.dims[site] for site in first.where))

    def _parts(self, name: str, operator: Any) -> Iterator[tuple[list[Term], Any]]:
        """Yield the terms of each constant operator, with its function of time or None."""
        import qutip

        try:
            parts = qutip.QobjEvo(operator, **self._options).to_list()
        except (TypeError, ValueError) as error:
            raise type(error)(f"QuTiP cannot read `{name}`: {error}") from error
        for part in parts:
            constant, coefficient = part if isinstance(part, list) else (part, None)
            if not isinstance(constant, qutip.Qobj):
                raise TypeError(
                    f"`{name}` holds a function that returns operators, which has no fixed local "
                    "terms. Write it as a list of [operator, coefficient]."
                )
            self._note_dims(name, constant)
            yield (
                local_terms(name, constant.to("csr").data_as("csr_matrix", False), self.dims),
                coefficient,
            )

    def _note_dims(self, name: str, operator: Any) -> None:
        rows, columns = operator.dims
        if not operator.isoper or rows != columns:
            raise TypeError(f"`{name}` must be an operator, but is a QuTiP {operator.type!r}.")
        dims = tuple(int(d) for d in rows if d > 1)
        if math.prod(dims) != operator.shape[0] or not dims:
            raise ValueError(
                f"`{name}` must act on a tensor product of sites, but has `dims` {rows}."
            )
        if self.dims not in ((), dims):
            raise ValueError(
                f"`{name}` has `dims` {dims}, but the operators before it {self.dims}."
            )
        self.dims = dims


def _timed(term: Term, coefficient: Callable[[float], complex]) -> Term:
    """Return the term times a function. All terms of one operator share that very function."""
    timed = copy.copy(term)
    timed.coeff = coefficient
    return timed
