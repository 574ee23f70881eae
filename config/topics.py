"""An element's name in an MQTT topic, where `+` and `#` are wildcards."""

import re

_ESCAPED = "(?:2[35BF])"


def to_topic(name: str, one_level: bool = False) -> str:
    """Percent-encode only what must be: with `one_level`, a `/` too."""
    marks = "+#/" if one_level else "+#"
    return re.sub(f"(?i)[{marks}]|%(?={_ESCAPED})", lambda mark: f"%{ord(mark[0]):02X}", name)


def from_topic(text: str) -> str:
    if "%" not in text:
        return text
    return re.sub(f"(?i)%({_ESCAPED})", lambda escape: chr(int(escape[1], 16)), text)
