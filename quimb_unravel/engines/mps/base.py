"""What the two MPS engines share."""

import abc
import contextlib
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ...dynamics.schedule import Op
from ...operators.checks import Array, Sites
from ...tensors.apply_mpo import Loose
from ...tensors.probes import Probes
from ...tensors.sample import sample
from ...tensors.truncation import DISCARDED
from ...unravelings.view import View, overlaps
from ..protocol import Reading
from ..route import Place, Window
from .measure import PureChain


class MPS(abc.ABC):
    """One member: tensors ``A[left, site, right]``, orthonormal on either side of a centre::

        ─▷──▷──●──◁──◁─                ─▷──[  θ  ]──◁─
         │  │  │  │  │      ──────▶     │   │ │ │   │

    While its operations act, a window of sites is one tensor ``θ``.
    """

    dims: Sites
    ledger: Array
    _centre: int
    _max_bond: int | None
    _cutoff: float

    @abc.abstractmethod
    def _site(self, i: int) -> Array:
        """The tensor at position ``i``, outside any open window, in NumPy."""

    @property
    def rounding(self) -> float:
        """How far from one the squared norm may be found."""
        return 100 * len(self.dims) * float(np.finfo(self._site(0).dtype).eps)

    def arrays(self) -> list[Array]:
        """Every tensor in NumPy. They may share the state's memory."""
        return [self._site(i) for i in range(len(self.dims))]

    @abc.abstractmethod
    def _adopt(self, arrays: list[Array], centre: int) -> None:
        """Become the chain of these tensors."""

    @contextlib.contextmanager
    def opened(self) -> Iterator[Loose]:
        """For wide operators."""
        yield (
            loose := Loose(self.arrays(), self._centre, self._max_bond, self._cutoff, self.ledger)
        )
        self._adopt(loose.arrays, loose.centre)

    def measure(self, probes: Probes) -> Reading:
        arrays = self.arrays()
        chain = PureChain(arrays, self._centre)
        return Reading(
            chain.expectations(probes)[None],
            np.array([[chain.entropy(region) for region in probes.regions]]),
            np.array([max(map(len, arrays))]),
            self.ledger[[DISCARDED]],
            tuple(chain.reduced(sites)[None] for sites in probes.reduced),
        )

    def expectations(self, probes: Probes) -> Array:
        return self.measure(probes).expectations

    def sample(self, uniforms: Array, before: Mapping[int, Array]) -> Array:
        arrays = self.arrays()
        for i in range(self._centre, 0, -1):
            Q, R = np.linalg.qr(arrays[i].reshape(len(arrays[i]), -1).T)
            arrays[i - 1 : i + 1] = arrays[i - 1] @ R.T, Q.T.reshape(-1, *arrays[i].shape[1:])
        return sample(np.ones((1, 1)), lambda i, v: np.tensordot(v, arrays[i], 1), uniforms, before)

    def _view(
        self, op: Op, window: Window, place: Place, whole: Array, small: Callable[[], Array] | None
    ) -> View:
        """From an op in an open window, whose tensor ``whole`` has an axis for each site."""
        start, first = window.start, window.start + place.offset
        theta = whole.reshape(math.prod(whole.shape[: place.offset + 1]), op.kraus.shape[1], -1)

        def far(cut: int, K: Array) -> Array:
            """Carry the overlaps outwards, through the orthonormal tensors up to ``cut``."""
            edge, leftward = min(max(cut, start), start + window.width), cut <= first
            M = overlaps(K, theta, math.prod(whole.shape[: edge - start + 1]), leftward)
            for i in range(edge - 1, cut - 1, -1) if leftward else range(edge, cut):
                A = self._site(i).transpose((1, 0, 2) if leftward else (1, 2, 0))
                M = np.sum([a @ M @ a.conj().T for a in A], axis=0)
            return M

        return View(op.sites, self.dims, op.kraus, first, theta, small or (lambda: theta), far)
