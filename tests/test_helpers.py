"""A helper that cannot fail would hide every fault behind it."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests import helpers as h

ZERO = {"a": np.zeros(2), "b": np.zeros(2)}


@pytest.mark.parametrize("check", [h.error, h.assert_within_error_bars])
@pytest.mark.parametrize(
    ("mean", "reference"),
    [
        (ZERO | {"b": np.array([0, np.nan])}, ZERO),
        (ZERO, ZERO | {"b": np.array([np.nan, 0])}),
        (ZERO, {}),
        (ZERO, {"a": np.zeros((2, 1))}),
    ],
)
def test_nan_nothing_and_a_wrong_shape_fail(check, mean, reference):
    with pytest.raises(AssertionError):
        check(SimpleNamespace(mean=mean, stderr=ZERO), reference)


def test_the_largest_error_counts_and_endless_error_bars_do_not():
    off = SimpleNamespace(mean=ZERO | {"b": np.array([0, -3])}, stderr={"b": np.full(2, np.inf)})
    assert h.error(off, ZERO) == 3
    with pytest.raises(AssertionError):
        h.assert_within_error_bars(off, {"b": np.zeros(2)})
