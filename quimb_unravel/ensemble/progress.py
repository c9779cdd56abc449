"""The progress bar."""

import sys
from typing import Any

from tqdm import tqdm


def progress(progbar: bool | None, total: int, unit: str, done: int = 0) -> Any:
    """A bar. Left to itself it shows in a terminal or a notebook, once a run takes a while."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        disable=not (watched if progbar is None else progbar),
        delay=0 if progbar else 2,
        leave=bool(progbar),
    )
