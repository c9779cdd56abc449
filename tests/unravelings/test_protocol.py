import numpy as np
import pytest

import quimb_unravel as qun
from tests import helpers as h


@pytest.mark.parametrize("engine", ["vector", "sweep", "quimb"])
@pytest.mark.parametrize("where", [(0,), (2,), (4,), (2, 1)])
def test_what_a_view_shows(where, engine, rng):
    dims, sites = [2, 3, 2, 2, 2], tuple(sorted(where))
    vector, size = h.ket(rng, 48), int(np.prod(np.take(dims, where)))
    channel, seen = qun.Channel(h.kraus(rng, 2, size), where), []

    def policy(kraus, view):
        seen.append(
            (kraus, view.where, view.dims, view.reduced(), [view.overlaps(c) for c in range(1, 5)])
        )
        return np.eye(2)

    layer = [qun.Channel(np.eye(6), (1, 2)), channel]
    h.run(
        qun.NoisyCircuit([layer]),
        vector,
        [1],
        {},
        dims=dims,
        unraveling=policy,
        trajectories=1,
        engine=engine,
    )
    ((kraus, seen_where, seen_dims, reduced, overlaps),) = seen
    assert (seen_where, seen_dims) == (sites, tuple(np.take(dims, sites)))
    assert not kraus.flags.writeable
    wide = [h.full(k, where, dims).full() @ vector for k in channel.kraus]
    assert np.trace(kraus[0] @ reduced @ kraus[1].conj().T) == pytest.approx(
        np.vdot(wide[1], wide[0])
    )
    t = h.ket(rng, 2)
    for cut, M in enumerate(overlaps, 1):
        branch = (t[0] * wide[0] + t[1] * wide[1]).reshape(np.prod(dims[:cut]), -1)
        values = np.linalg.eigvalsh(np.einsum("a,b,abij->ij", t, t.conj(), M))[::-1]
        schmidt = np.linalg.svd(branch, compute_uv=False) ** 2
        np.testing.assert_allclose(values[: len(schmidt)], schmidt, atol=1e-12)


@pytest.mark.parametrize(
    "answer", [None, np.ones((2, 2)), np.eye(3), [[1, 0]], np.full((2, 2), np.nan), "x"]
)
def test_a_wrong_answer_names_the_policy(answer):
    def my_policy(kraus, view):
        return answer

    with pytest.raises((TypeError, ValueError), match=r"my_policy.*isometry"):
        h.run(qun.models.ising(2, 1), "11", [1], {}, unraveling=my_policy)


def test_a_subclass_is_asked_and_checked():
    class Broken(qun.Homodyne):
        def __call__(self, kraus, view):
            return 2 * super().__call__(kraus, view)

    with pytest.raises(ValueError, match="Broken"):
        h.run(qun.models.ising(2, 1), "11", [1], {}, unraveling=Broken())


def test_a_cut_off_the_chain():
    with pytest.raises(ValueError, match="`cut`"):
        h.run(qun.models.ising(2, 1), "11", [1], {}, unraveling=qun.GEO(cut=2))
