"""What a solver needs of an engine."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

from ..operators.checks import Array
from .program import Program
from .route import Member, Window

Visit: TypeAlias = Callable[[Window, Member], object]


class Chain(abc.ABC):
    """Tensors ``A[left, site, right]``, orthonormal on either side of a centre::

        ─▷──▷──●──◁──◁─      open      ─▷──[  θ  ]──◁─
         │  │  │  │  │      ──────▶     │   │ │ │   │

    Between `open` and `close` a window of sites is one tensor ``θ``.
    """

    centre: int
    #: The sum, over all splits so far, of the share of the squared norm that was dropped.
    discarded: float = 0.0
    #: Called now and then between windows. It may raise, to stop a long layer.
    between: Callable[[], None] = staticmethod(lambda: None)

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def site(self, i: int) -> Array:
        """The tensor at position ``i``, outside any open window, in NumPy."""

    @abc.abstractmethod
    def open(self, window: Window) -> None:
        """Move the centre into ``window``, and merge its tensors."""

    @abc.abstractmethod
    def close(self, window: Window) -> None:
        """Split the window again, truncate and normalise."""

    @abc.abstractmethod
    def apply(self, stack: Array, member: Member, uniform: float) -> int:
        """Apply the matrix of ``stack`` that Born's rule picks, and return its index."""

    @abc.abstractmethod
    def theta(self, member: Member) -> Array:
        """The open window in NumPy, as ``θ[all to the left, member's sites, all to the right]``."""

    @abc.abstractmethod
    def replace(self, theta: Array) -> None:
        """Give the open window new entries."""

    def rough_theta(self, member: Member) -> Array:
        """`theta`, or a smaller tensor that leaves out what the split is about to drop."""
        return self.theta(member)

    def move_centre(self, site: int) -> None:
        """Put the centre on ``site``. Nothing is truncated."""
        self.open(window := Window(site, 1))
        self.close(window)

    def arrays(self) -> list[Array]:
        """Every tensor in NumPy. They may share the chain's memory."""
        return [self.site(i) for i in range(len(self))]

    def export(self) -> list[Any]:
        """Every tensor, in the chain's own array library, to keep."""
        return [array.copy() for array in self.arrays()]

    def run(self, program: Program, uniforms: Array, visit: Visit) -> None:
        """Apply a layer, with one uniform number an operation. ``visit`` does the deferred ones."""
        self._run_windows(program, 0, len(program.route.windows), uniforms, visit)

    def _run_windows(
        self, program: Program, first: int, last: int, uniforms: Array, visit: Visit
    ) -> None:
        for window in program.route.windows[first:last]:
            self.between()
            self.open(window)
            for member in window.members:
                if member.number in program.deferred:
                    visit(window, member)
                else:
                    self.apply(program.stacks[member.number], member, uniforms[member.number])
            self.close(window)
