"""What can be told from the text of an OpenDSS command, without the engine."""

import re
from collections.abc import Iterator

MAX_CONDUCTORS = 100
MAX_POINTS = 50_000_000

OBJECT = re.compile(
    r"""(?:(?:new|edit|batchedit)[\s,]+(?:object\s*=\s*)?)?(?:"(\w+\.[^"]*)"|(\w+\.[^\s,]*))|~|m(?:ore)?\s""",
    re.IGNORECASE,
)
"""The start of a command that sets properties, with the object's name if it is given."""
_BRACKETED = r""""[^"]*"|'[^']*'|\([^()]*\)|\[[^][]*]"""
_COMMENT = re.compile(rf"(?P<quoted>(?<![^\s=,])(?:{_BRACKETED}))|(?:!|//).*")
_BUS = re.compile(r"""\bbus[12]?\s*=\s*["']?([^\s."',]+)([.\d]*)""")
_PHASES = re.compile(r"\bphases\s*=\s*([123])\b")
_COUNT = re.compile(
    r"""\b(n?ph[ases]*|nc[onds]+|wind[ings]*|nums[teps]*|npts)\s*=\s*["'(\[]?([\d.]+(?:e\d+)?)"""
)
_NEGATIVE_NODE = re.compile(r"""\bbus(?:[12]|es)?\s*=\s*(?:[(\["'][^=]*?|[^\s,=]*?)\.-\d""")
_COMMA_IN_NUMBER = re.compile(r"\d,\d")
_PROPERTY = re.compile(rf"(?<![\w%])([\w%]+)\s*=\s*({_BRACKETED}|[-+\d.,]+(?![^\s,]))")
_SPLIT_NUMBER = re.compile(r"[-+]?\d+(?:,\d{3})*,\d+(?:\.\d*)?,?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?")
_ONE_NUMBER = ("kw", "kva", "kwh", "xfkva", "pmpp", "kwrated", "kwhrated", "length", "normamps", "emergamps")
_NOT_NUMBERS = ("bus", "term", "wdg", "cond", "phases", "element", "like")


def command_lines(text: str) -> Iterator[tuple[int, str]]:
    """As in OpenDSS, a block comment opens at the start of a line and takes its last line whole."""
    in_comment = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def uncommented(line: str) -> str:
    """A comment needs no space before it, and cannot start inside quotes or brackets."""
    if "!" not in line and "//" not in line:
        return line
    return _COMMENT.sub(lambda found: found["quoted"] or "", line)


def expand(word: str, names: list[str]) -> str:
    """OpenDSS takes an abbreviation for the first name in its list that starts so."""
    word = word.lower()
    if not word or word in names:
        return word
    return next((name for name in names if name.startswith(word)), word)


def nodes_named(line: str) -> Iterator[str]:
    """No more than the command makes: with no `phases`, only one for each bus is sure."""
    phases = int(found[1]) if (found := _PHASES.search(line)) else 1
    for bus, suffix in _BUS.findall(line):
        numbers = (suffix.split(".")[1:] or "123")[:phases]
        yield from (f"{bus}.{number}" for number in numbers if number != "0")


def counts(line: str) -> Iterator[tuple[str, float]]:
    """The properties, in a command in lower case, by which the engine sizes its arrays."""
    for key, digits in _COUNT.findall(line):
        if digits.count(".") < 2 and digits.partition("e")[0] != ".":
            yield key, float(digits)


def has_negative_node(line: str) -> bool:
    return ".-" in line and bool(_NEGATIVE_NODE.search(line))


def split_numbers(line: str) -> Iterator[str]:
    """Each property whose number has a comma in it. To OpenDSS a comma starts the next value."""
    if not _COMMA_IN_NUMBER.search(line):
        return
    for key, value in _PROPERTY.findall(uncommented(line)):
        if key.lower().startswith(_NOT_NUMBERS):
            continue
        if value[0] not in "\"'([":
            if _SPLIT_NUMBER.fullmatch(value):
                yield f"{key}={value.rstrip(',')}"
        elif _is_grouped(key.lower(), value[1:-1].split()):
            yield f"{key}={value[:40]}"


def _is_grouped(key: str, items: list[str]) -> bool:
    """In a list, commas alone may well part the values: `kvas=[500,500]`. Not so `[1,500 1,500]`."""
    grouped = [item for item in items if _THOUSANDS.fullmatch(item.rstrip(","))]
    return bool(grouped) and (key in _ONE_NUMBER or 1 < len(items) < 5 or ",0" in grouped[0])


def folded(text: str) -> str:
    """How the engine ignores the case of an accented letter depends on the locale, so leave it none."""
    return text if text.isascii() else text.lower()
