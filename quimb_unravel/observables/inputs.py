"""Reading the observables of a call, before the sites are known."""

from collections.abc import Mapping
from typing import Any

from ..adapters.quimb_hamiltonians import is_hamiltonian, read_hamiltonian
from ..adapters.quimb_networks import MPO, is_quimb
from ..operators.local import LocalOperator, site_dims
from .kinds import Correlations, Entropy, Profile, Reduced


def called(name: str) -> str:
    """An observable, as messages name it."""
    return f"observables[{name!r}]"


def is_function(value: Any) -> bool:
    """Whether an observable is a user's function of the state."""
    return callable(value) and not is_hamiltonian(value) and not hasattr(value, "shape")


def depends_on_method(value: Any) -> bool:
    """Whether an observable need not be linear in ``ρ``, so that methods need not agree on it."""
    return isinstance(value, Entropy) or is_function(value)


def listed(observables: Any) -> dict[str, Any]:
    """The observables by name. Whatever could be a Hamiltonian is read as one, but for an MPO."""
    if observables is None:
        return {}
    if not isinstance(observables, Mapping):
        raise TypeError(
            f"`observables` must map names to observables, but got {type(observables).__name__}."
        )
    found = {}
    for name, value in observables.items():
        if not isinstance(name, str):
            raise TypeError(f"`observables` must have strings for names, but got {name!r}.")
        ours = isinstance(value, Profile | Correlations | Reduced | Entropy)
        if isinstance(value, list | tuple) and not value:
            raise ValueError(f"`{called(name)}` must hold at least one Term.")
        if isinstance(value, type):
            raise TypeError(f"`{called(name)}` must be an instance: write {value.__name__}(...).")
        if ours or is_quimb(value, MPO) or is_function(value):
            found[name] = value
        elif is_hamiltonian(value):
            found[name] = read_hamiltonian(value, called(name))
        else:
            raise TypeError(
                f"`{called(name)}` must be a Term, a Hamiltonian, a Profile, Correlations, "
                f"Reduced, an Entropy or a function, but got {type(value).__name__}."
            )
    return found


def revealed_dims(observables: Mapping[str, Any]) -> tuple[dict[int, int], int | None]:
    """The dimensions of single sites that observables show, and of all sites, if one does."""
    terms: dict[str, LocalOperator] = {}
    everywhere, known = None, dict[int, int]()
    for name, value in observables.items():
        if isinstance(value, Profile | Correlations):
            sizes = list(map(len, value.factors if isinstance(value, Profile) else [value.a]))
            everywhere = sizes[0] if value.sites is None else everywhere
            known |= {site + n: d for site in value.sites or () for n, d in enumerate(sizes)}
        else:
            terms |= {f"{called(name)}[{i}]": t for i, t in enumerate(getattr(value, "listed", ()))}
    return known | site_dims(terms), everywhere
