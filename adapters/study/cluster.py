"""Runs cases on the workers of a Dask scheduler."""

import queue
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from ssr.adapters.study.bundle import Bundle
from ssr.adapters.study.cases import Case, Outcome, Row, failure
from ssr.adapters.study.task import run_case
from ssr.config.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_S, _FIRST_WORKER_S, _NEXT_WORKER_S = 10, 60, 30
_POLL_S = 0.2


class ClusterError(Exception):
    """The cluster cannot be used, through no fault of any case."""


def run_on_cluster(address: str, bundle: Bundle, cases: Sequence[Case]) -> Generator[Row, None, None]:
    """Yield each case as it ends. Closing the generator cancels the rest."""
    try:
        import distributed
        from dask.delayed import delayed
    except ImportError:
        raise InputError("--scheduler needs Dask: install ssr-controller with the extra `cluster`") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}; give one such as tcp://host:8786") from None
    except OSError as error:
        raise ClusterError(f"no Dask scheduler answers at {address}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise ClusterError(
                f"the scheduler at {address} has had no worker for {_FIRST_WORKER_S} s"
            ) from None
        # As a task, and not scattered, the model is sent once and yet outlives the loss of any worker.
        shared = client.compute(delayed(bundle, traverse=False))
        futures = client.map(run_case, [shared] * len(cases), cases, pure=False)
        try:
            yield from _rows(client, address, dict(zip(futures, cases, strict=True)))
        except (CancelledError, OSError) as error:
            raise ClusterError(f"lost the Dask scheduler at {address}") from error


def _rows(client: "Client", address: str, left: "dict[Future[Outcome], Case]") -> Iterator[Row]:
    """Left alone, Dask would keep the cases of dead workers for the next to come, however long that took."""
    ended: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    for future in left:
        future.add_done_callback(ended.put)
    staffed_at = time.monotonic()
    while left:
        try:
            future = ended.get(timeout=_POLL_S)
        except queue.Empty:
            if client.status != "running":
                raise ConnectionError from None
            if client.nthreads():
                staffed_at = time.monotonic()
            elif time.monotonic() > staffed_at + _NEXT_WORKER_S:
                raise ClusterError(
                    f"every worker at {address} has gone, and no other came in {_NEXT_WORKER_S} s"
                ) from None
            continue
        try:
            outcome = future.result(timeout=_CONNECT_S)
        except TimeoutError:
            # Its worker died with the answer, so it will be run again.
            future.add_done_callback(ended.put)
            continue
        except (CancelledError, OSError):
            raise
        except Exception as error:
            outcome = failure(f"{type(error).__name__}: {error}")
        # Or it would be run again if its worker died.
        case = left.pop(future)
        future.release()
        yield case, outcome
