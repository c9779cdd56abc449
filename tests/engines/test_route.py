import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from quimb_unravel.engines.route import Route

sites = st.sets(st.integers(0, 7), min_size=1, max_size=4).map(lambda s: tuple(sorted(s)))


@settings(max_examples=200)
@given(st.lists(sites, max_size=12), st.integers(0, 7))
def test_each_operation_meets_its_sites_in_order(wheres, centre):
    order, done = list(range(8)), []
    for window in Route.starting_near(centre, wheres).windows:
        for number, offset, width in window.places:
            assert tuple(order[window.start + offset :][:width]) == wheres[number]
            done.append(number)
        if window.swap:
            i = window.start
            order[i : i + 2] = order[i + 1], order[i]
    assert order == list(range(8))
    assert sorted(done) == list(range(len(wheres)))
    for site in range(8):
        touching = [number for number in done if site in wheres[number]]
        assert touching == sorted(touching)


def test_all_pairs_cost_quadratically():
    pairs = list(itertools.combinations(range(40), 2))
    for wheres in (pairs, pairs[::-1]):
        assert len(Route.starting_near(0, wheres).windows) <= 3 * len(pairs)


def test_noise_shares_the_window_of_its_bond():
    bonds = [(0, 1), (2, 3)]
    assert len(Route.starting_near(0, [*bonds, (0,), (1,), (2,), (3,), *bonds]).windows) == 2
