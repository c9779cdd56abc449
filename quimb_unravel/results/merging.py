"""Pooling the trajectories of two runs."""

from collections import Counter
from typing import Any

import numpy as np

from .moments import Moments

# Beside the problem, two runs must agree on what they keep.
_KEPT = ("keep_samples", "keep_final_states", "keep_choices", "shots_per_trajectory")


def mismatch(first: dict[str, Any], second: dict[str, Any]) -> str | None:
    """Why runs with these settings cannot be pooled, if they cannot."""
    for key in ("solver", *_KEPT):
        if first.get(key) != second.get(key):
            return f"`{key}` is {first.get(key)!r} in one and {second.get(key)!r} in the other"
    theirs = second.get("problem", {})
    differing = [f"`{part}`" for part, mark in first["problem"].items() if theirs.get(part) != mark]
    return f"the problems differ in {', '.join(differing)}" if differing else None


def merged(a: Any, b: Any) -> dict[str, Any]:
    """The fields of the pooled result."""
    m, n = a.trajectories, b.trajectories
    if not (m and n):
        raise ValueError("`other` cannot be merged: only results of trajectories can.")
    if reason := mismatch(a.settings, b.settings):
        raise ValueError(f"`other` cannot be merged: {reason}.")
    if shared := set(a.settings["origins"]) & set(b.settings["origins"]):
        raise ValueError(
            f"`other` cannot be merged: the runs share trajectories, from seed {min(shared)}. "
            "Give each run a seed of its own."
        )
    pooled = {
        name: Moments.from_stderr(m, a.mean[name], a.stderr[name]).pooled(
            *Moments.from_stderr(n, b.mean[name], b.stderr[name])
        )
        for name in a.mean
    }
    targets = [r.settings["target_stderr"] for r in (a, b) if r.converged]
    joined = {
        key: a.settings[key] + b.settings[key] for key in ("seeds", "origins", "trajectories")
    }
    return {
        "times": a.times.copy(),
        "mean": {name: moments.mean for name, moments in pooled.items()},
        "stderr": {name: moments.stderr for name, moments in pooled.items()},
        "discarded": (m * a.discarded + n * b.discarded) / (m + n),
        "bond": np.maximum(a.bond, b.bond),
        "trajectories": m + n,
        "seconds": a.seconds + b.seconds,
        "converged": bool(targets)
        and all((p.stderr < min(targets)).all() for p in pooled.values()),
        "settings": a.settings | joined,
        "samples": {k: np.concatenate([a.samples[k], b.samples[k]]) for k in a.samples},
        "final_states": [state.copy() for state in a.final_states + b.final_states],
        "counts": dict(sorted((Counter(a.counts) + Counter(b.counts)).items())),
        "choices": {k: (m * a.choices[k] + n * b.choices[k]) / (m + n) for k in a.choices},
    }
