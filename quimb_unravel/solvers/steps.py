"""One channel at a time, for a user's own quimb loop."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import quimb.tensor as qtn

from ..chain.convert import check_open, fill_, site_array, to_mps, working_copy, write_back_
from ..chain.forms import ROUNDING, scaled
from ..chain.program import Program
from ..chain.quimb_engine import QuimbChain
from ..chain.route import Member, Route, Window
from ..chain.view import View
from ..operators import checks, limits
from ..operators.channel import Channel
from ..operators.checks import Array
from ..operators.local import check_fits, check_size
from ..operators.matrices import embed, frozen
from ..unravelings import Unraveling, resolve
from ..unravelings.mixing import mix
from .compiler import DEFERRED
from .vectorised import channel_on

_Visit = Callable[[QuimbChain, Window, Member], object]

# An outcome rarer than this is rounding error.
_IMPOSSIBLE = 1e-26
_SPLIT_OPTIONS = ("max_bond", "cutoff", "cutoff_mode", "method")


class _Step:
    """A channel for an MPS or MPO. It runs on a copy, so a failure leaves the user's whole."""

    def __init__(self, name: str, network: Any, kind: Any, channel: Any) -> None:
        if not isinstance(network, kind):
            raise TypeError(f"`{name}` must be a {kind.__name__}, not {type(network).__name__}.")
        if not isinstance(channel, Channel):
            raise TypeError(f"`channel` must be a Channel, but got {type(channel).__name__}.")
        check_open(name, network)
        self._name = name
        self.dims = tuple(network.phys_dim(i) for i in range(network.L))
        check_fits("channel", channel.kraus.shape[1], channel.where, self.dims)
        self.where = tuple(sorted(channel.where))
        self.kraus = frozen(embed(channel.kraus, channel.where, self.where, self.dims))

    def run_(
        self, psi: Any, visit: _Visit, split_opts: dict[str, Any], span: Any = None
    ) -> QuimbChain:
        """Bring the sites together for ``visit``. ``span`` is where the centre lies, if known."""
        if wrong := sorted(set(split_opts) - set(_SPLIT_OPTIONS)):
            raise TypeError(f"`split_opts` takes {', '.join(_SPLIT_OPTIONS)}, but got {wrong}.")
        if split_opts.get("max_bond") is not None:
            checks.integer("max_bond", split_opts["max_bond"])
        checks.real("cutoff", split_opts.get("cutoff", 0), 0)
        unknown = span is None or isinstance(span, str)
        ends = [0, len(self.dims) - 1] if unknown else np.ravel(span).tolist()
        chain = QuimbChain(psi, (min(ends), max(ends)), split_opts)
        route = Route([self.where], chain.centre)
        if not chain.normalise(route.windows[0].start):
            raise ValueError(f"`{self._name}` must be finite, and not zero.")
        program = Program(route, [DEFERRED], complex, [0])
        chain.run(program, np.zeros(1), functools.partial(visit, chain))
        return chain

    def mixed(self, policy: Unraveling, chain: QuimbChain, window: Window, member: Member) -> Array:
        """The operators that ``policy`` chooses."""
        if len(self.kraus) == 1:
            return self.kraus
        view = View(chain, window, member, self.where, self.dims, self.kraus)
        return mix(policy(self.kraus, view), self.kraus)


def branches(
    psi: Any, channel: Channel, unraveling: str | Unraveling = "jump"
) -> list[tuple[float, Any]]:
    """Every possible outcome of a channel on an MPS: its probability, and its normalised state.

    Nothing is truncated, and ``psi`` is not changed.

    Examples
    --------
    >>> import quimb_unravel as qun
    >>> noise = qun.channels.dephasing(0.1, 0)
    >>> [round(p, 6) for p, _ in qun.branches(qun.models.bell_pairs(2), noise)]
    [0.9, 0.1]
    """
    step = _Step("psi", psi, qtn.MatrixProductState, channel)
    policy, exact = resolve(unraveling, psi.L), {"cutoff": ROUNDING, "cutoff_mode": "sum2"}
    outcomes: list[tuple[float, Array]] = []

    def look(chain: QuimbChain, window: Window, member: Member) -> None:
        theta = chain.theta(member).astype(complex)
        for R in step.mixed(policy, chain, window, member):
            outcomes.append((float(np.linalg.norm(R @ theta) ** 2), R))

    def branch(R: Array) -> Any:
        state = working_copy(psi)
        step.run_(state, lambda chain, _, member: chain.apply(R[None], member, 0), exact)
        return state

    step.run_(working_copy(psi), look, exact)
    return [(p, branch(R / math.sqrt(p))) for p, R in outcomes if p > _IMPOSSIBLE]


def apply_channel_(
    psi: Any,
    channel: Channel,
    unraveling: str | Unraveling = "jump",
    *,
    rng: np.random.Generator | None = None,
    info: dict[str, Any] | None = None,
    **split_opts: Any,
) -> int:
    """Draw one outcome of a channel and apply it to an MPS, which ends normalised.

    Parameters
    ----------
    rng : numpy.random.Generator, optional
        An integer is refused: in a loop it would draw the same number every time.
    info : dict, optional
        As in quimb, ``info["cur_orthog"]`` is trusted to locate the centre, and is updated.
        Without it the whole state is canonicalised first.
    **split_opts
        quimb's ``max_bond``, ``cutoff``, ``cutoff_mode`` and ``method``.

    Returns
    -------
    int
        The row of the isometry that was drawn: for ``"jump"``, the Kraus operator.
    """
    step = _Step("psi", psi, qtn.MatrixProductState, channel)
    policy, drawn = resolve(unraveling, psi.L), []
    if rng is not None and not isinstance(rng, np.random.Generator):
        raise TypeError(
            f"`rng` must be a NumPy Generator, but got {rng!r}. "
            "Make one before the loop, with numpy.random.default_rng(seed)."
        )
    if info is not None and not isinstance(info, dict):
        raise TypeError(f"`info` must be a dict, but got {type(info).__name__}.")

    def visit(chain: QuimbChain, window: Window, member: Member) -> None:
        operators = step.mixed(policy, chain, window, member)
        drawn.append(chain.apply(operators, member, np.random.default_rng(rng).random()))

    chain = step.run_(working_copy(psi), visit, split_opts, (info or {}).get("cur_orthog"))
    write_back_(psi, chain.psi)
    if info is not None:
        info["cur_orthog"] = (chain.centre, chain.centre)
    return drawn[0]


def apply_channel_mpo_(rho: Any, channel: Channel, **split_opts: Any) -> Any:
    """Apply a whole channel to an MPO, ``ρ → Σ K ρ K†``, and return that MPO.

    ``split_opts`` are as in `apply_channel_`, but ``cutoff`` is 1e-16 by default.
    """
    step = _Step("rho", rho, qtn.MatrixProductOperator, channel)
    check_size("channel", step.kraus.shape[1], step.where, limits.MPO_OPERATOR_SIZE)
    dims = tuple(step.dims[site] for site in step.where)

    def visit(chain: QuimbChain, window: Window, member: Member) -> None:
        chain.replace(channel_on(step.kraus, dims, chain.theta(member)))

    copy = working_copy(rho)
    vectorised = to_mps([site_array(copy, i) for i in range(rho.L)])
    chain = step.run_(vectorised, visit, {"cutoff": 1e-16} | split_opts)
    fill_(copy, scaled(chain.export(), chain.log_norm + math.log(10) * float(rho.exponent)))
    write_back_(rho, copy)
    return rho
