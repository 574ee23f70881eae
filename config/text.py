"""Text files as people save them, found by names as people type them."""

import codecs
import re
import unicodedata
from pathlib import Path

from config.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path | str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252. Every line ends in a line feed."""
    try:
        data = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is not valid {error.encoding} text ({error.reason})") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    # Files joined with `copy` or `cat` have marks in the middle, and may end in DOS's Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    if head.count(0) > len(head) / 4:
        return data.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def find_file(folder: Path, name: str) -> Path | None:
    """The file or folder that Windows would open: either slash, and any letter case."""
    found = Path("/") if name.startswith("/") else folder
    for part in filter(None, re.split(r"[\\/]", name)):
        try:
            if (found / part).exists():
                found /= part
                continue
            alike = sorted(entry for entry in found.iterdir() if _folded(entry.name) == _folded(part))
        except OSError:
            return None
        if not alike:
            return None
        if len(alike) > 1:
            choices = " or ".join(entry.name for entry in alike)
            raise InputError(f"{found}: '{part}' could be {choices}: spell it as the one that you mean")
        found = alike[0]
    return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
