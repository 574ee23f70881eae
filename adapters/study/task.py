"""What a worker does, here or on a cluster: it loads the model once, and assesses case after case."""

import tempfile
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ssr.adapters.study.bundle import Bundle, release
from ssr.adapters.study.cases import Case, Outcome, failure
from ssr.config.errors import InputError

_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker may have several threads, and an OpenDSS context serves only one."""

_loaded: dict[str, Callable[[Case], Outcome]] = {}


def _load(bundle: Bundle) -> Callable[[Case], Outcome]:
    # Only a worker pays for importing the solver.
    from ssr.adapters.sites import open_site
    from ssr.adapters.study.assess import assess
    from ssr.formulation.planner import Planner

    if bundle.release != release():
        raise InputError(f"the worker has ssr-controller {release()}, and the study {bundle.release}")
    with tempfile.TemporaryDirectory(prefix="ssr-study-") as folder:
        feeder, flow = open_site(bundle.unpack(Path(folder)))
    return partial(assess, Planner(feeder, flow), solar=bundle.solar)


def run_case(bundle: Bundle, case: Case) -> Outcome:
    """Whatever goes wrong becomes the case's outcome."""
    with _ONE_AT_A_TIME:
        try:
            if bundle.fingerprint not in _loaded:
                _loaded.clear()
                _loaded[bundle.fingerprint] = _load(bundle)
            return _loaded[bundle.fingerprint](case)
        except InputError as error:
            return failure("; ".join(error.problems))
        except Exception as error:
            return failure(f"{type(error).__name__}: {error}")
