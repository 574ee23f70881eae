"""Where a site's state is kept, and the lock that keeps a second daemon out of it."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from ssr.config.errors import InputError

_LASTING = (
    errno.EACCES,
    errno.EPERM,
    errno.EEXIST,
    errno.ENOTDIR,
    errno.ENOENT,
    errno.ENAMETOOLONG,
    errno.ELOOP,
)
"""Unlike a disk that is full or failing, these will be the same at the next start."""


class Unavailable(Exception):
    """Something that the daemon needs cannot be had now, and a restart may find that it can."""


def default_state_dir(site: str) -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(":")[0])
    home = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not home.is_absolute():
        home = Path.home() / ".local" / "state"
    # A site may be named "..".
    return home / "ssr" / quote(site, safe="").replace(".", "%2E")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder if need be. The kernel releases the lock however the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        kind = InputError if error.errno in _LASTING else Unavailable
        raise kind(f"{folder}: cannot be the state directory: {cause}") from None
    try:
        if not os.access(folder, os.W_OK):
            raise InputError(f"{folder}: cannot be the state directory: it is not writable")
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Unavailable(f"{folder}: another controller is running from this state directory") from None
        yield
    finally:
        os.close(handle)
