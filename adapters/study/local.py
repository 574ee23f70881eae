"""Runs cases in processes on this machine.

The standard pools cannot say which case killed a worker, nor stop one that hangs, and the study needs both.
Each worker is a fresh interpreter: a fork after a threaded solve hangs, and `multiprocessing`'s spawn would
run the caller's script again.
"""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from ssr.adapters.study.cases import Case, Outcome, Row, failure

Task = Callable[[Case], Outcome]

CASE_LIMIT_S = 1800.0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def work(descriptor: int) -> None:
    """It ends when the pipe closes, so no worker outlives a study that was killed by more than a case."""
    pipe = Connection(descriptor)
    with suppress(EOFError, OSError):
        task = pipe.recv()
        while True:
            pipe.send(task(pipe.recv()))


class _Worker:
    def __init__(self) -> None:
        self.pipe, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import work; work({theirs.fileno()})"],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # Ctrl-C is for the study, which then stops its workers.
            )

    def send(self, message: Task | Case) -> None:
        # If it has died, reading its answer finds that out.
        with suppress(OSError):
            self.pipe.send(message)

    def stop(self) -> int:
        self._process.kill()
        self.pipe.close()
        return self._process.wait()

    def outcome(self, limit_s: float) -> Outcome:
        """Its answer; or else why there is none, and then it is stopped."""
        if not self.pipe.poll():
            self.stop()
            return failure(f"no answer in {limit_s:g} s")
        try:
            answer: Outcome = self.pipe.recv()
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            return failure(f"the worker process died, with exit code {self.stop()}")
        return answer


def run_locally(
    task: Task, cases: Sequence[Case], jobs: int, limit_s: float = CASE_LIMIT_S
) -> Generator[Row, None, None]:
    """Yield each case as it ends. Closing the generator stops the workers."""
    waiting = list(cases)[::-1]
    workers: list[_Worker] = []
    busy: dict[_Worker, tuple[Case, float]] = {}
    try:
        while waiting or busy:
            workers = [worker for worker in workers if not worker.pipe.closed]
            fresh = [_Worker() for _ in range(min(jobs, len(busy) + len(waiting)) - len(workers))]
            workers += fresh
            for worker in fresh:
                worker.send(task)
            for worker in workers:
                if waiting and worker not in busy:
                    busy[worker] = waiting.pop(), time.monotonic() + limit_s
                    worker.send(busy[worker][0])
            soonest = min(deadline for _, deadline in busy.values())
            ready = wait([worker.pipe for worker in busy], soonest - time.monotonic())
            for worker, (case, deadline) in list(busy.items()):
                if worker.pipe in ready or time.monotonic() >= deadline:
                    del busy[worker]
                    yield case, worker.outcome(limit_s)
    finally:
        for worker in workers:
            worker.stop()
