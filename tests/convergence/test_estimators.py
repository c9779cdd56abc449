"""The error estimators, on sequences whose limits are known in closed form."""

import numpy as np
import pytest

from quimb_unravel.convergence import relaxation_error, step_error, truncation_error

RANGES = np.full((3, 2), 2.0)


def largest(table):
    return np.abs(table).max()


@pytest.mark.parametrize("seed", range(5))
def test_richardson_removes_the_second_order_and_covers_the_fourth(seed):
    limit, second, fourth = np.random.default_rng(seed).normal(size=(3, 6))
    runs = [limit + second * dt**2 + fourth * dt**4 for dt in (0.2, 0.1, 0.05)]
    found, error = step_error.richardson(runs)
    assert found - limit == pytest.approx(-4 * fourth * 0.05**4)
    assert (np.abs(found - limit) <= error).all()


def test_the_error_of_the_finest_step_is_covered_and_not_by_much():
    runs = [np.array([1 + 3 * dt**2]) for dt in (0.2, 0.1)]
    assert 0.03 < step_error.error_of_finest(runs) < 0.045


def test_a_change_that_crosses_zero_still_gives_an_error():
    change = np.array([[0.1, 0.1], [0.0, 0.1], [-0.1, 0.1]])
    error = step_error.error_at(1, [1, 0.5], [change, 0 * change], 2, RANGES)
    assert (np.abs(change) / 0.75 <= error).all()
    assert error[1, 0] > 0.05


def test_richardson_is_not_trusted_at_another_order():
    found, error = step_error.richardson([np.array([dt**1.2]) for dt in (0.4, 0.2, 0.1)])
    assert error > 0.75 * found


def from_weights(weights, law):
    """Return the estimate for runs whose true error is exactly w to the law's power."""
    values = [np.full(RANGES.shape, w**law.power) for w in weights]
    local_discarded = [np.full(3, w) for w in weights]
    return truncation_error.error_from_changes(values, local_discarded, RANGES, law, largest)


@pytest.mark.parametrize("name", ["KET", "DENSITY", "AVERAGE"])
def test_an_error_that_follows_its_law_is_covered(name):
    law = getattr(truncation_error, name)
    true_error = 0.01**law.power
    assert true_error <= from_weights([0.16, 0.04, 0.01], law).min() < 2 * true_error


@pytest.mark.parametrize(
    "weights",
    [[0.01], [0.0101, 0.01], [0.9, 0.5], [0, 0.01], [0.04, 0.01]],
    ids=["one run", "no fall", "both lose most", "a rise", "perhaps a plateau"],
)
def test_runs_that_cannot_tell_their_error_say_so(weights):
    assert from_weights(weights, truncation_error.DENSITY) is None


def test_two_truncated_runs_that_agree_are_not_taken_for_exact():
    values = [np.zeros(RANGES.shape)] * 2
    weights = [np.full(3, 0.1), np.full(3, 0.01)]
    law = truncation_error.KET
    assert truncation_error.error_from_changes(values, weights, RANGES, law, largest).min() > 1e-3


def test_two_steady_states_that_agree_by_luck_are_not_believed():
    values = [np.array([x]) for x in (0.5, 0.2, 0.2)]
    assert np.isinf(truncation_error.steady_state_error(values[1:]))
    assert truncation_error.steady_state_error(values) == pytest.approx(0.1)


@pytest.mark.parametrize("ratio", [0.5, 0.7, 0.84])
def test_the_tail_of_one_slow_mode_is_summed_and_skipped(ratio):
    states = np.outer(ratio ** np.arange(4), [1, -2, 0.5])
    changes = np.diff(states, axis=0)
    distance, local_distance = relaxation_error.distance_to_go(np.abs(changes), changes)
    assert distance == pytest.approx(np.abs(states[-1]))
    assert local_distance == pytest.approx(np.abs(states[-1]).max())
    weights = relaxation_error.extrapolation_weights(changes, truncated=False)
    assert weights @ states[1:] == pytest.approx(0, abs=1e-9)


def test_a_mode_too_slow_to_extrapolate_is_left_alone():
    changes = np.diff(np.outer(0.999 ** np.arange(4), [1.0]), axis=0)
    assert relaxation_error.extrapolation_weights(changes, truncated=False) is None
