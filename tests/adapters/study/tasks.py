"""A task for spawned workers, which must be able to import it."""

import os
import time

from ssr.adapters.study.cases import Outcome


def misbehave(case):
    if case.faults == ("dies",):
        os._exit(7)
    if case.faults == ("hangs",):
        time.sleep(3600)
    return Outcome("optimal", reason=str(os.getpid()))
