"""A noisy circuit."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..adapters.qasm import read_qasm
from ..adapters.qiskit_circuits import read_qiskit
from ..adapters.quimb_circuits import read_quimb
from ..operators import checks
from ..operators.channel import Channel
from ..operators.checks import Array, Sites
from ..operators.local import check_fits, check_size
from ..operators.matrices import embed
from ..operators.readout import Measurement, Readout, check_readout
from .schedule import Dynamics, Op, Schedule

# Layers between outputs are joined, so that one-qubit gates share their neighbours' windows,
# up to about this many channels.
_JOINED = 2000


class NoisyCircuit(Dynamics):
    """Layers of gates and noise. The solvers' ``times`` count layers, up to ``len(circuit)``.

    Parameters
    ----------
    layers : list of lists of Channel
        Applied in order. A channel may act on any sites, in any order and at any distance.
    readout : Readout or sequence of int, optional
        The final measurements, which give ``counts``. By default every site is read, site 0 first.

    Examples
    --------
    >>> from quimb_unravel import Channel, channels
    >>> flip = Channel([[0, 1], [1, 0]], 0)
    >>> len(NoisyCircuit([[flip, channels.dephasing(0.1, 0)], [flip]]))
    2
    """

    def __init__(
        self, layers: Iterable[Iterable[Channel]], *, readout: Readout | Iterable[int] | None = None
    ) -> None:
        if isinstance(layers, str) or not isinstance(layers, Iterable):
            raise TypeError(f"`layers` must be lists of Channels, not {type(layers).__name__}.")
        self.layers: tuple[tuple[Channel, ...], ...] = tuple(
            checks.list_of(f"layers[{i}]", layer, Channel) for i, layer in enumerate(layers)
        )
        self.readout = (
            readout if readout is None or isinstance(readout, Readout) else Readout(readout)
        )
        #: The number of qubits of an imported circuit.
        self._width: int | None = None

    def __len__(self) -> int:
        return len(self.layers)

    def __repr__(self) -> str:
        return f"NoisyCircuit(<{len(self)} layers, {sum(map(len, self.layers))} channels>)"

    @classmethod
    def from_quimb(
        cls, circuit_or_gates: Any, noise: Callable[[Any], Iterable[Channel] | None] | None = None
    ) -> "NoisyCircuit":
        """The gates of a quimb circuit, or a list of them. Its initial state is not read.

        ``noise(gate)`` gets each quimb ``Gate`` and returns the channels that follow it.
        If every gate has a ``round``, a layer is a round. Otherwise each gate goes in the
        earliest layer that it can.
        """
        return cls._imported(*read_quimb(circuit_or_gates, noise))

    @classmethod
    def from_qiskit(cls, circuit: Any, noise_model: Any = None) -> "NoisyCircuit":
        """A Qiskit circuit, with the errors of an Aer ``NoiseModel``.

        Qubit ``k`` is site ``k``. The keys of ``counts`` list classical bit 0 **first**, with no
        spaces between registers: the reverse of Qiskit's own order.
        """
        return cls._imported(*read_qiskit(circuit, noise_model))

    @classmethod
    def from_qasm(
        cls, path_or_text: str | os.PathLike[str], noise_model: Any = None
    ) -> "NoisyCircuit":
        """An OpenQASM 2 or 3 program, as `from_qiskit` reads it. Bit 0 is first in ``counts``."""
        return cls._imported(*read_qiskit(read_qasm(path_or_text), noise_model))

    @classmethod
    def _imported(
        cls, layers: list[list[Channel]], width: int | None, readout: Readout | None = None
    ) -> "NoisyCircuit":
        circuit = cls(layers, readout=readout)
        circuit._width = width
        return circuit

    def _channels(self) -> Iterator[Channel]:
        return (channel for layer in self.layers for channel in layer)

    def _site_dims(self) -> dict[int, int]:
        return {c.where[0]: c.kraus.shape[1] for c in self._channels() if len(c.where) == 1}

    def _check(self, dims: Sites, size_limit: int) -> None:
        if self._width not in (None, len(dims)):
            raise ValueError(f"`dynamics` has {self._width} qubits, but `state` has {len(dims)}.")
        for i, layer in enumerate(self.layers):
            for j, channel in enumerate(layer):
                check_fits(f"layers[{i}][{j}]", channel.kraus.shape[1], channel.where, dims)
                check_size(f"layers[{i}][{j}]", channel.kraus.shape[1], channel.where, size_limit)
        if self.readout:
            check_readout(self.readout, dims)

    def _schedule(self, dims: Sites, t0: float, times: Array, dt: float | None) -> Schedule:
        if dt is not None:
            raise ValueError("`dt` has no meaning for a circuit: `times` count its layers.")
        for name, values in (("t0", np.array([t0])), ("times", times)):
            if (values % 1).any() or values[0] < 0 or values[-1] > len(self):
                raise ValueError(f"`{name}` must count whole layers, from 0 to {len(self)}.")
        return _Layers(self, dims, [int(t0), *times.astype(int).tolist()])


class _Layers(Schedule):
    def __init__(self, circuit: NoisyCircuit, dims: Sites, edges: list[int]) -> None:
        self._layers, self._dims, self._edges = circuit.layers, dims, edges
        used = [channel for layer in self._layers[edges[0] : edges[-1]] for channel in layer]
        touched = Counter(site for c in used if len(c.where) > 1 for site in c.where)
        self.growth = self.steps = max(touched.values(), default=0)
        self.idle = frozenset(range(len(dims))) - {site for c in used for site in c.where}
        self.outputs = len(edges) - 1
        self.slots = max((c.bit + 1 for c in used if isinstance(c, Measurement)), default=0)
        self.noisy = any(len(channel.kraus) > 1 for channel in used)

    def keys(self, output: int) -> Iterator[Any]:
        first, last, size = self._edges[output], self._edges[output + 1], 0
        for i in range(first, last):
            size += len(self._layers[i])
            if size >= _JOINED or (size and i + 1 == last):
                yield first, i + 1
                first, size = i + 1, 0

    def _layer(self, key: Any) -> list[Op]:
        return [self._op(channel) for layer in self._layers[slice(*key)] for channel in layer]

    def _op(self, channel: Channel) -> Op:
        sites = tuple(sorted(channel.where))
        kraus = embed(channel.kraus, channel.where, sites, self._dims)
        return Op(sites, kraus, channel.bit if isinstance(channel, Measurement) else None)

    def identity(self) -> Any:
        used = self._layers[self._edges[0] : self._edges[-1]]
        return [[(str(c.where), c.kraus) for c in layer] for layer in used]
