"""A result file that a run keeps up to date, and goes on from."""

import time
from collections.abc import Callable
from typing import Any

from ..results import files
from ..results.merging import mismatch
from ..results.result import Result

#: Seconds until the first write, and between the later ones.
FIRST, INTERVAL = 2.0, 30.0


class Checkpoint:
    """The file at ``path``. ``earlier`` is what it held at the start."""

    def __init__(self, path: Any) -> None:
        self._path = files.as_path("checkpoint", path)
        files.check_writable("checkpoint", self._path)
        try:
            self.earlier = Result.load(self._path) if self._path.exists() else None
        except ValueError as error:
            raise ValueError(f"`checkpoint` cannot be used. {error}") from error
        self._due = time.perf_counter() + FIRST

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse a file that this run could not have written."""
        if self.earlier is None:
            return
        theirs = self.earlier.settings
        reason = mismatch(settings, theirs)
        if not reason and theirs["seeds"] != settings["seeds"]:
            reason = f"it has the `seed` {', '.join(map(str, theirs['seeds']))}"
        if not reason and theirs["salt"] != settings["salt"]:
            reason = "it goes on from another `state`"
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
        self._due = now + max(INTERVAL, 20 * (now - started))

    def write_if_due(self, result: Callable[[], Result]) -> None:
        """Write if the interval has passed."""
        if time.perf_counter() >= self._due:
            self.write(result())
