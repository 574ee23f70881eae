"""What passes between the daemon and its worker: pickles, each after its length, on a private pipe.

The daemon sends the Site and gets the Feeder or an InputError. Then it sends one Snapshot at a time, and
gets its Plan.
"""

import pickle
import struct

LENGTH = struct.Struct("!Q")


def frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body
