"""What passes between the daemon and its worker: pickles, each after its length, on a private pipe.

The daemon sends the Site and gets `Ready` or `InputError`. Then it sends one Snapshot at a time, and
gets its Plan.
"""

import pickle
import struct
from dataclasses import dataclass

from formulation.feeder import Feeder

LENGTH = struct.Struct("!Q")


@dataclass(frozen=True)
class Ready:
    feeder: Feeder
    fingerprint: str
    """Equal for equal models."""


def frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body
