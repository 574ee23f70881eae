"""The files that a command writes: never over an input, and whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ssr.adapters.journal import second_copy
from ssr.adapters.journal.format import FILE_NAME as JOURNAL_NAME
from ssr.config.errors import InputError
from ssr.formulation.feeder.feeder import Feeder

_DATABASE = b"SQLite format 3\0"
_DATABASE_COMPANIONS = ("-wal", "-shm", "-journal")


def check_outputs(feeder: Feeder, *targets: Path | None, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that would lose something.

    `inputs` are the command's other files, and folders whose files are all inputs. What a controller has
    stored is spared wherever it is.
    """
    files = [target for target in targets if target and not _is_stream(target)]
    spare_inputs(feeder, *files, inputs=inputs)
    written = set()
    for target in files:
        real = _real(target)
        if os.path.isdir(real) or not os.path.isdir(real.parent):  # noqa: PTH112 (is_dir may raise)
            raise InputError(f"{target}: cannot be written: it is a folder, or its own folder is missing")
        if _is_stored_state(real):
            raise InputError(
                f"{target}: is part of a journal or other database, and would be overwritten; "
                "choose another name"
            )
        if _identity(target) in written:
            raise InputError(f"{target}: is named for two outputs; give each its own file")
        written.add(_identity(target))


def spare_inputs(feeder: Feeder, *targets: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse to write over what the site or its model reads. A link or a second name hides nothing."""
    files = [*feeder.site.files, *feeder.network.files]
    for path in inputs:
        files += path.iterdir() if path.is_dir() else [path]
    read = {_identity(path): path for path in files}
    for target in targets:
        if found := read.get(_identity(target)):
            alias = "" if found.absolute() == target.absolute() else f" as {found}"
            raise InputError(f"{target}: is an input{alias}, and would be overwritten; choose another name")


def write_file(path: Path, data: bytes) -> None:
    """Write beside the target and rename, so that a failure leaves the old file whole. A link is followed."""
    try:
        if _is_stream(path):
            with path.open("ab") as stream:
                stream.write(data)
        else:
            _replace(_real(path), data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".ssr-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            with suppress(FileNotFoundError):
                # A rename would pass over a write protection that opening the file respects.
                os.close(os.open(path, os.O_WRONLY))
                shutil.copymode(path, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    """A terminal or a pipe, which no rename can stand in for."""
    with suppress(OSError):
        return str(path) in ("/dev/stdout", "/dev/stderr") or path.is_char_device() or path.is_fifo()
    return False


def _identity(path: Path) -> tuple[int, int] | Path:
    try:
        status = path.stat()
    except OSError:
        return _real(path)
    return status.st_dev, status.st_ino


def _is_stored_state(path: Path) -> bool:
    if path.name == second_copy.FILE_NAME and (path.parent / JOURNAL_NAME).exists():
        return True
    for name in {path.name.removesuffix(suffix) for suffix in ("", *_DATABASE_COMPANIONS)}:
        with suppress(OSError), (path.parent / name).open("rb") as file:
            if file.read(len(_DATABASE)) == _DATABASE:
                return True
    return False
