"""What runs on a worker.

A task names its job by a key. A worker that does not hold that job says so, and gets the task
again with the job attached. So the job reaches each worker about once, through any executor.
"""

import pickle
import threading
import time
import traceback
from typing import NamedTuple, Protocol

import cloudpickle

from ..results.tally import Record
from .threads import one_thread

_JOBS_KEPT = 2


class Job(Protocol):
    """An ensemble, whose members depend on their number alone."""

    def __call__(self, number: int) -> Record:
        """Run one trajectory."""

    def warm_up(self) -> None:
        """Do a little of the work, so that compiled code is ready."""


class Batch(NamedTuple):
    """Finished trajectories, and the serialised error that cut them short, if one did."""

    records: list[Record]
    seconds: float
    failure: bytes | None


_jobs: dict[str, Job] = {}
_lock = threading.Lock()


def run_batch(key: str, payload: bytes | None, numbers: range) -> Batch | None:
    """Run some trajectories of a job, or return None to ask for it."""
    with _lock:
        if key not in _jobs:
            if payload is None:
                return None
            _jobs[key] = pickle.loads(payload)
            if len(_jobs) > _JOBS_KEPT:
                del _jobs[next(iter(_jobs))]
        job = _jobs[key]
    records, failure, started = [], None, time.perf_counter()
    try:
        with one_thread():
            for number in numbers:
                records.append(job(number))
    except Exception as error:
        failure = _portable(error, numbers[len(records)])
    return Batch(records, time.perf_counter() - started, failure)


def _portable(error: Exception, number: int) -> bytes:
    """The error with its traceback as a note, or a stand-in if it cannot travel."""
    note = f"Trajectory {number} failed on a worker:\n{''.join(traceback.format_exception(error))}"
    error.add_note(note)
    try:
        data: bytes = cloudpickle.dumps(error)
        pickle.loads(data)
    except Exception:
        return pickle.dumps(RuntimeError(note))
    return data
