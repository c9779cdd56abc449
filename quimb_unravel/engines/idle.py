"""Sites that nothing acts on, kept out of the state."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..dynamics.schedule import Op
from ..operators.checks import Array, Sites
from ..operators.matrices import embed
from ..tensors.mpo import String
from ..tensors.probes import Probes, Region
from ..tensors.sample import draw
from .protocol import Choice, Program, Reading
from .route import Route


class Idle:
    """The ket of each such site, in a chain of ``dims``. The other sites are ``active``."""

    def __init__(self, kets: dict[int, Array], dims: Sites) -> None:
        self.kets, self.dims = kets, dims
        self.active = [site for site in range(len(dims)) if site not in kets]
        self.position = {site: i for i, site in enumerate(self.active)}

    def around(self, state: Any, mixed: bool) -> Any:
        """The state of the whole chain, from that of the active sites."""
        return _Whole(state, self, mixed) if self.kets else state


class _Whole:
    def __init__(self, state: Any, idle: Idle, mixed: bool) -> None:
        self._state, self._idle, self._mixed = state, idle, mixed

    def prepare(self, ops: Sequence[Op], choices: Sequence[Choice], route: Route) -> Program:
        position = self._idle.position
        moved = [op._replace(sites=tuple(position[site] for site in op.sites)) for op in ops]
        program: Program = self._state.prepare(moved, choices, route.renumbered(position))
        return program

    def run(self, program: Any, uniforms: Array) -> Array:
        return np.asarray(self._state.run(program, uniforms))

    def measure(self, probes: Probes) -> Reading:
        inner, constants, varying = probes.form(_without, self._idle)
        reading: Reading = self._state.measure(inner)
        values = np.tile(constants, (len(reading.bond), 1))
        values[:, varying], found = reading.expectations, iter(reading.matrices)
        matrices = tuple(self._reduced(sites, found, len(values)) for sites in probes.reduced)
        return reading._replace(expectations=values, matrices=matrices)

    def expectations(self, probes: Probes) -> Array:
        inner, constants, varying = probes.form(_without, self._idle)
        active_means = self._state.expectations(inner)
        values = np.tile(constants, (len(active_means), 1))
        values[:, varying] = active_means
        return values

    def _reduced(self, sites: Sites, found: Iterator[Array], members: int) -> Array:
        kets = self._idle.kets
        order = tuple(site for site in sites if site not in kets)
        rho = next(found) if order else np.ones((members, 1, 1))
        for site in set(sites).intersection(kets):
            rho, order = np.kron(rho, np.outer(kets[site], kets[site].conj())), (*order, site)
        return embed(rho, order, sites, self._idle.dims)

    def sample(self, uniforms: Array, before: Mapping[int, Array]) -> Array:
        idle, levels = self._idle, np.empty(uniforms.shape, np.int64)
        inner = {idle.position[site]: K for site, K in before.items() if site in idle.position}
        levels[:, idle.active] = self._state.sample(uniforms[:, idle.active], inner)
        for site, ket in idle.kets.items():
            weights = np.abs(before[site] @ ket if site in before else ket).ravel() ** 2
            levels[:, site] = draw(weights, uniforms[:, site]) % len(ket)
        return levels

    def copy(self, member: int) -> list[Any]:
        arrays = self._state.copy(member)
        for site, ket in self._idle.kets.items():
            bond = arrays[site - 1].shape[2] if site else 1
            entries = np.outer(ket, ket.conj()).ravel() if self._mixed else ket
            arrays.insert(site, (np.eye(bond)[:, None] * entries[:, None]).astype(arrays[0].dtype))
        return list(arrays)


def _without(probes: Probes, idle: Idle) -> tuple[Probes, Array, list[int]]:
    """The probes of the active sites, the values of the rest, and where the former belong."""
    strings, constants = {}, np.zeros(len(probes.strings), complex)
    for number, string in enumerate(probes.strings):
        arrays, carry = [], np.ones((1, 1))
        for site, W in zip(string.sites, string.arrays, strict=True):
            if site in idle.kets:
                carry = carry @ (np.outer(idle.kets[site].conj(), idle.kets[site]).ravel() @ W)
            else:
                arrays.append(np.tensordot(carry, W, 1))
                carry = np.eye(W.shape[2])
        if arrays:
            sites = tuple(idle.position[site] for site in string.sites if site in idle.position)
            strings[number] = String(sites, [*arrays[:-1], arrays[-1] @ carry])
        else:
            constants[number] = carry.item()

    def active(sites: Sequence[int]) -> Sites:
        return tuple(idle.position[site] for site in sites if site in idle.position)

    regions = [Region(active(sites), order) for sites, order in probes.regions]
    inner = Probes(list(strings.values()), regions, list(filter(None, map(active, probes.reduced))))
    return inner, constants, list(strings)
