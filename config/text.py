"""Text files as people save them, found by names as people type them."""

import codecs
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from ssr.config.errors import InputError

MAX_BYTES = 16 << 20
_CONTROL = re.compile(r"([\x00-\x08\x0b\x0c\x0e-\x1f\x7f])\1*+")
_FENCE = re.compile(r"\s*+```\w* *\n")
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook or other Office file",
    b"%PDF-": "a PDF file",
    b"\x1f\x8b": "a gzip archive",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_ALPHABET = re.compile(rb"[\x80-\xff]{4}")
"""Western words have an accent here and there. Greek, Cyrillic and Asian ones have nothing else."""
_UTF8_LATIN = re.compile(rb"(\xc3[\x80-\xbf])")


def read_text(path: Path | str, max_bytes: int = MAX_BYTES, *, comment: bytes | None = None) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252. Every line ends in a line feed.

    Given the mark that starts a `comment`, it refuses what looks like another code page outside one.
    """
    data = _read_bytes(path, max_bytes)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path}: is not a text file, but {kind}")
    try:
        encoding = _wide_encoding(data)
        text = data.decode(encoding) if encoding else _decode_narrow(path, data, comment)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: is not a text file, or is broken {error.encoding} ({error.reason})"
        ) from None
    # Files joined with `copy` or `cat` have marks in the middle, and may end in DOS's Ctrl-Z or in padding.
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    sample = text[:100_000]
    # Any binary format has a control byte in every ten or so. Text has a stray one, or a page break.
    if len(_CONTROL.findall(sample)) > 4 + len(sample) / 50 or (data and not data.strip(b"\0")):
        raise InputError(f"{path}: is not a text file")
    # Text that was copied from a chat or a wiki may still have its Markdown fence.
    if (opening := _FENCE.match(text)) and (body := text.rstrip()).endswith("\n```"):
        text = "\n" * opening[0].count("\n") + body[opening.end() : -3]
    return _CONTROL.sub(" ", text)


def _read_bytes(path: Path | str, most: int) -> bytes:
    try:
        # Opening a pipe that nothing writes to would otherwise wait for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), True)
            size = os.fstat(file.fileno()).st_size  # It is 0 for a pipe or a device.
            data = b"" if size > most else file.read(size or most + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if max(size, len(data)) > most:
        raise InputError(f"{path}: is larger than {most >> 20} MiB, the limit")
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(odd - even) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_narrow(path: Path | str, data: bytes, comment: bytes | None) -> str:
    """Line by line where need be, so that one line pasted from an old file does not garble the rest."""
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8")
    lines = []
    for number, line in enumerate(data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True), start=1):
        try:
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            if comment and _OTHER_ALPHABET.search(line.partition(comment)[0]):
                raise InputError(
                    f"{path}: line {number} is in a code page that we can only guess: save the file as UTF-8"
                ) from None
            lines.append(_decode_mixed(line))
    return "".join(lines)


def _decode_mixed(line: bytes) -> str:
    """Windows-1252, but for accented Latin letters in UTF-8: no word has "Ã" before a sign such as "©"."""
    parts = _UTF8_LATIN.split(line)
    return "".join(
        part.decode("utf-8" if index % 2 else "cp1252", errors="replace") for index, part in enumerate(parts)
    )


def find_file(folder: Path, name: str) -> Path | None:
    """The file or folder that Windows would open: either slash, and any letter case."""
    found = Path("/") if name.startswith("/") else folder
    for part in filter(None, re.split(r"[\\/]", name)):
        try:
            if (found / part).exists():
                found /= part
                continue
            alike = sorted(entry for entry in found.iterdir() if _folded(entry.name) == _folded(part))
        except (OSError, ValueError):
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
