"""The default time step.

To leading order the splitting evolves under ``H + dt² ([A, [A, B]] / 12 + [B, [B, A]] / 24)``. That
shifts frequencies, so its error grows with time, until the noise has damped the oscillations.
"""

import functools
import itertools
import math
from collections import defaultdict

import numpy as np

from ..operators import limits
from ..operators.checks import Sites
from ..operators.matrices import dagger, embed
from .hamiltonian import Hamiltonian, size_of
from .noise import Noise
from .schedule import DefaultStep

#: The error that the default step may leave in an observable of size one.
ALLOWED = 0.01
# The step of a short run, in units of the fastest local time scale.
_SAFE_STEP = 0.1
# The error is at most this times dt² · rate · ‖[A, B]‖ · time. It is fitted to random chains.
_DRIFT = 0.15
# A run gets at most this many times more steps than a short one would. Past that, it warns.
_MOST_REFINEMENT = 30


def default_step(
    H: Hamiltonian, noise: Noise, dims: Sites, span: float
) -> tuple[float, DefaultStep]:
    """The step for constant terms and jumps over the time ``span``, and what led to it."""
    rate = fastest_rate(H, noise, len(dims))
    nominal = _SAFE_STEP / rate if rate else span or 1.0
    H = H.shared()
    drift = _DRIFT * rate * _commutators(H, dims) * min(span, _coherence_time(H, noise, dims))
    safe = math.sqrt(ALLOWED / drift) if drift else math.inf
    least = max(nominal / _MOST_REFINEMENT, 2 * span / limits.STEPS)
    return min(nominal, max(safe, least)), DefaultStep(nominal, safe)


def fastest_rate(H: Hamiltonian, noise: Noise, sites: int) -> float:
    """The largest sum, over what touches one site, of constant energies and rates."""
    load = np.zeros(sites)
    for where, column, size in (*H.sizes(), *noise.sizes()):
        load[list(where)] += size * (column is None)
    return float(load.max())


def _commutators(H: Hamiltonian, dims: Sites) -> float:
    """The largest sum of ``‖[A, B]‖`` over the pairs of parts that meet at one site."""
    matrices = {where: parts[None] for where, parts in H.parts.items()}
    sizes = {where: size_of(matrix) for where, matrix in matrices.items()}
    sizes |= {where: parts[None].size for where, parts in H.wide.items()}
    diagonal = {w for w, m in matrices.items() if not (m - np.diag(m.diagonal())).any()}
    meeting = defaultdict(list)
    for where in sorted(sizes, key=sizes.__getitem__, reverse=True):
        for site in where:
            meeting[site].append(where)
    worst = 0.0
    for wheres in meeting.values():
        total, before = 0.0, np.zeros(2)  # The sizes so far: of all, and of the non-diagonal.
        for n, where in enumerate(wheres):
            if n >= 4:  # The weaker ones may be many, and get a bound.
                total += 2 * sizes[where] * before[int(where in diagonal)]
            before += sizes[where] * np.array([1, where not in diagonal])
        for a, b in itertools.combinations(wheres[:4], 2):
            both = tuple(sorted({*a, *b}))
            if math.prod(dims[site] for site in both) > 128 or a in H.wide or b in H.wide:
                total += 2 * sizes[a] * sizes[b] * (a not in diagonal or b not in diagonal)
            else:
                A, B = (embed(matrices[w], w, both, dims) for w in (a, b))
                total += size_of(1j * (A @ B - B @ A))
        # With distant terms, the errors on other sites reach this one too.
        worst = max(worst, total * min(len(wheres) / 2, 3))
    return worst


def _coherence_time(H: Hamiltonian, noise: Noise, dims: Sites) -> float:
    """How long the least damped site keeps a coherence, by the jumps on it alone."""
    jumps = defaultdict(list)
    for source in noise.sources:
        jumps[source.sites].append(math.sqrt(source.rate) * source.c.astype(complex))
    slowest = math.inf
    for site in {site for where in (*H.parts, *H.wide) for site in where}:
        if (site,) not in jumps or dims[site] > 12:
            return math.inf
        slowest = min(slowest, _damping(np.array(jumps[site,]).tobytes(), dims[site]))
    return 1 / slowest if slowest else math.inf


@functools.lru_cache(maxsize=64)
def _damping(jumps: bytes, d: int) -> float:
    """The slowest decay of a dissipator, but for ``d`` modes: populations do not oscillate."""
    one, D = np.eye(d), np.zeros((d * d, d * d), complex)
    for c in np.frombuffer(jumps, complex).reshape(-1, d, d):
        loss = dagger(c) @ c / 2
        D += np.kron(c, c.conj()) - np.kron(loss, one) - np.kron(one, loss.T)
    return float(np.sort(np.abs(np.linalg.eigvals(D).real))[d])
