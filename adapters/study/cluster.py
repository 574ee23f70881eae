"""Runs cases on the workers of a Dask scheduler."""

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError

from ssr.adapters.study.bundle import Bundle
from ssr.adapters.study.cases import Case, Row, failure
from ssr.adapters.study.task import run_case
from ssr.config.errors import InputError

_CONNECT_S, _FIRST_WORKER_S = 10, 60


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
        futures = dict(
            zip(client.map(run_case, [shared] * len(cases), cases, pure=False), cases, strict=True)
        )
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except (CancelledError, OSError) as error:
                raise ClusterError(f"lost the Dask scheduler at {address}") from error
            except Exception as error:
                outcome = failure(f"{type(error).__name__}: {error}")
            yield futures[future], outcome
