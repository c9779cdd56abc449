"""A checkpoint is a result file that a run keeps up to date, and goes on from."""

import math
import time
from collections.abc import Callable
from typing import Any

from ..results import files
from ..results.merging import mismatch, requested
from ..results.result import Result

#: The first write comes after so many seconds, and the later ones at this interval.
FIRST = 2.0
INTERVAL = 30.0
# A run works at least so many times longer than it writes.
_WORK_PER_WRITE = 20

# This release wrote right checkpoints of a wrong problem, for the inputs that the note lists.
_MISREADING_RELEASE = "0.1.0"


def _misread_note(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    if all(ours["problem"][part] == theirs["problem"][part] for part in ("dynamics", "state")):
        return ""
    return (
        f". If this is the call that wrote it, then release {_MISREADING_RELEASE} misread the "
        "problem, and the run must start again with a new file. That release misread gate "
        "arguments, slices and the noise of `id` in OpenQASM 3, measurements before a circuit's "
        "end, PauliEvolutionGate, the noise of `pauli` gates, and the `dims` of a Qobj"
    )


class Checkpoint:
    """This is the file at ``path``. ``earlier`` is what it held at the start."""

    def __init__(self, path: Any) -> None:
        self._path = files.as_path("checkpoint", path)
        files.check_writable("checkpoint", self._path)
        try:
            self.earlier = Result.load(self._path) if self._path.exists() else None
        except ValueError as error:
            raise ValueError(f"`checkpoint` cannot be used. {error}") from error
        self._due = time.perf_counter() + FIRST

    def supplies(self, defaults: dict[str, str]) -> dict[str, Any]:
        """Return its seed, its engine, and its values of those ``defaults`` that it shares."""
        if self.earlier is None or not self.earlier.trajectories:
            return {}
        theirs = self.earlier.settings
        fingerprints = requested(self.earlier.settings)
        names = {"dynamics": "dt", "unraveling": "unraveling", "cutoff": "cutoff"}
        shared = [name for part, name in names.items() if fingerprints[part] == defaults.get(part)]
        return {name: theirs[name] for name in (*shared, "engine")} | {"seed": theirs["seeds"][0]}

    def check(self, settings: dict[str, Any], states: Callable[[int], str]) -> None:
        """Refuse a file that this run could not have written.

        ``states(n)`` is the hash of the first ``n`` states that this run goes on from.
        """
        if self.earlier is None:
            return
        theirs = self.earlier.settings
        reason = mismatch(settings, theirs, strict=True)
        if not reason and theirs["seeds"] != settings["seeds"]:
            reason = f"it has the `seed` {', '.join(map(str, theirs['seeds']))}"
        count, fingerprint = theirs.get("parent_states") or (0, states(0))
        if not reason and (theirs["salt"] != settings["salt"] or states(count) != fingerprint):
            reason = "it goes on from another `state`"
        if reason and theirs["versions"]["quimb_unravel"] == _MISREADING_RELEASE:
            reason += _misread_note(settings, theirs)
        if reason:
            raise ValueError(
                f"`checkpoint` {str(self._path)!r} is of another run, and is left as it is: "
                f"{reason}."
            )

    def write(self, result: Result) -> None:
        """Write now. A large file is written less often, so that writing stays a small cost."""
        started = time.perf_counter()
        result.save(self._path)
        now = time.perf_counter()
        self._due = now + max(INTERVAL, _WORK_PER_WRITE * (now - started))

    def write_if_due(self, result: Callable[[], Result]) -> None:
        """Write if the interval has passed."""
        if time.perf_counter() >= self._due:
            self.write(result())


class InMemory(Checkpoint):
    """This lets a caller go on from its own earlier run of the same problem, with no file."""

    def __init__(self, earlier: Result | None) -> None:
        self.earlier = earlier
        self._due = math.inf

    def check(self, settings: dict[str, Any], states: Callable[[int], str]) -> None:
        pass

    def write(self, result: Result) -> None:
        pass


def open_checkpoint(checkpoint: Any) -> Checkpoint | None:
    """Return the checkpoint that a solver's argument stands for."""
    if checkpoint is None or isinstance(checkpoint, InMemory):
        return checkpoint
    return Checkpoint(checkpoint)
