"""Exact local observables of a wide, shallow circuit.

A channel that cannot reach an observable preserves the trace, and drops out. What remains is
a small network of superoperators, between the reduced initial state and the observable.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dynamics.schedule import Op
from ..operators import limits
from ..operators.checks import Array, Sites
from ..runtime import deadline
from ..tensors.mpo import String
from ..tensors.superoperators import superoperator
from ..tensors.traces import Traces


class _Cone(NamedTuple):
    channels: Sequence[Op]
    first: int
    last: int
    tree: Any


class LightCones:
    """The contractions for every string at every output time, planned before any is done."""

    def __init__(
        self, intervals: Iterable[Iterable[Op]], strings: Sequence[String],
        dims: Sites, rho: Sequence[Array],
    ) -> None:  # fmt: skip
        self._strings, self._dims, self._rho = strings, dims, Traces(rho)
        self._cost = 0.0
        self._cones: list[list[_Cone]] = []
        past: list[Op] = []
        for ops in intervals:
            past += ops
            self._cones.append([self._plan(past, string) for string in strings])

    def _plan(self, past: Sequence[Op], string: String) -> _Cone:
        import cotengra

        deadline.check()
        reached, channels = set(string.sites), []
        for op in reversed(past):
            if not reached.isdisjoint(op.sites):
                reached.update(op.sites)
                channels.append(op)
        cone = _Cone(channels[::-1], min(reached), max(reached), None)
        if sum(len(op.sites) > 1 for op in channels) > limits.CONE_CHANNELS:
            _refuse(string, f"over {limits.CONE_CHANNELS} channels on several sites")
        inputs, shapes = self._network(cone, string)
        trees = [
            cotengra.array_contract_tree(inputs, (), shapes=shapes, optimize=optimize)
            for optimize in ("greedy", cotengra.RandomGreedyOptimizer(16, seed=0, parallel=False))
        ]
        tree = min(trees, key=lambda t: (t.max_size() > limits.CONE_ENTRIES, t.contraction_cost()))
        self._cost += tree.contraction_cost()
        largest = max(tree.max_size(), *map(math.prod, shapes))
        if largest > limits.CONE_ENTRIES:
            _refuse(string, f"a tensor of {largest:.2g} entries, over {limits.CONE_ENTRIES:.2g}")
        if self._cost > limits.CONE_COST:
            _refuse(string, f"over {limits.CONE_COST:.0e} multiplications, with those before it")
        return cone._replace(tree=tree)

    def _network(self, cone: _Cone, string: String) -> tuple[list[Sites], list[Sites]]:
        """The indices and shapes of the tensors that `_arrays` lists."""
        fresh, span = itertools.count(), range(cone.first, cone.last + 1)
        wires = {site: next(fresh) for site in span}

        def row(sites: Sequence[int]) -> list[Sites]:
            bonds = [next(fresh) for _ in range(len(sites) + 1)]
            return [(bonds[i], wires[site], bonds[i + 1]) for i, site in enumerate(sites)]

        inputs = row(span)
        shapes = [array.shape for array in self._rho.normalised(cone.first, cone.last)]
        for where, *_ in cone.channels:
            before = [wires[site] for site in where]
            wires.update({site: next(fresh) for site in where})
            inputs.append((*(wires[site] for site in where), *before))
            shapes.append(tuple(self._dims[site] ** 2 for site in where) * 2)
        others = [site for site in span if site not in string.sites]
        inputs += row(string.sites) + [(wires[site],) for site in others]
        shapes += [W.shape for W in string.arrays] + [(self._dims[site] ** 2,) for site in others]
        return inputs, shapes

    def _arrays(self, cone: _Cone, string: String) -> list[Array]:
        arrays = self._rho.normalised(cone.first, cone.last)
        for where, kraus, *_ in cone.channels:
            dims = [self._dims[site] for site in where]
            arrays.append(superoperator(kraus, dims).reshape([d * d for d in dims] * 2))
        for site, W in zip(string.sites, string.arrays, strict=True):
            opened = W.reshape(len(W), self._dims[site], self._dims[site], -1)
            arrays.append(opened.swapaxes(1, 2).reshape(W.shape))
        others = (site for site in range(cone.first, cone.last + 1) if site not in string.sites)
        return arrays + [np.eye(self._dims[site], dtype=complex).ravel() for site in others]

    def expectations(self) -> list[list[complex]]:
        """Of each string, at each output time."""
        return [
            [self._contract(*pair) for pair in zip(cones, self._strings, strict=True)]
            for cones in self._cones
        ]

    def _contract(self, cone: _Cone, string: String) -> complex:
        deadline.check()
        return complex(cone.tree.contract(self._arrays(cone, string)))


def entry_strings(sites: Sites, dims: Sites) -> Iterator[String]:
    """``|column⟩⟨row|``, whose mean is that entry of the reduced state, row by row."""
    local = [dims[site] for site in sites]
    for rows, columns in itertools.product(np.ndindex(*local), repeat=2):
        places = zip(local, rows, columns, strict=True)
        yield String(sites, [np.eye(1, d * d, c * d + r)[..., None] for d, r, c in places])


def _refuse(string: String, need: str) -> None:
    raise ValueError(
        f"`observables` are past the limit of evolve_exact: the light cone of sites {string.sites} "
        f"needs {need}. Use evolve_mpo or evolve_trajectories."
    )
