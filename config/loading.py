"""TOML files, checked against their schema, with every error reported at once."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from ssr.config.errors import InputError
from ssr.config.hints import hint
from ssr.config.site import Site
from ssr.config.text import read_text

CASES = Path(__file__).parent / "cases"

MAX_BYTES, MAX_DEPTH = 16 << 20, 32
MOST_PROBLEMS = 50

Model = TypeVar("Model", bound=BaseModel)
Location = tuple[int | str, ...]

_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+''',
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_DEPTH}}}")
_PLAINLY = {
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list, in [ ] (or a table whose heading is in [[ ]])",
    "list_type": "must be a list, in [ ]",
    "path_type": "must be a path, in quotes",
    "string_type": "must be text, in quotes",
}


def site_path(path_or_name: Path | str) -> Path:
    """A file of that name comes before a bundled case."""
    path = Path(path_or_name)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long)
        return path
    bundled = {case.stem: case for case in sorted(CASES.glob("*.toml"))}
    if case := bundled.get(str(path_or_name).lower()):
        return case
    if os.path.exists(path):  # noqa: PTH110
        return path
    raise InputError(f"{path}: no such file, nor a bundled case ({', '.join(bundled)})")


def load_site(path_or_name: Path | str) -> Site:
    path = site_path(path_or_name)
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path}: is a model, not a site file; write one for it with `ssr init`")
    return load_toml(path, Site).read_from(path)


def salvage_site(path: Path) -> tuple[Site, list[str]]:
    """The site less its faulty keys and entries, and what was wrong with those: for finding more errors."""
    try:
        return load_site(path), []
    except InputError as error:
        if len(error.problems) > MOST_PROBLEMS:
            raise
        data = _parse(path)
        _refuse_newer(path, data, Site)
        for _ in range(MOST_PROBLEMS):
            try:
                return _validate(path, data, Site).read_from(path), list(error.problems)
            except ValidationError as failure:
                if not _remove(data, failure.errors()[0]["loc"]):
                    break
        raise error from None


def load_toml(path: Path | str, model: type[Model]) -> Model:
    path = Path(path)
    data = _parse(path)
    _refuse_newer(path, data, model)
    try:
        return _validate(path, data, model)
    except ValidationError as failure:
        causes = _causes(failure)
        problems = [f"{path}: {_explain(error, data, model)}" for error in causes[:MOST_PROBLEMS]]
        if len(causes) > MOST_PROBLEMS:
            problems.append(f"{path}: and {len(causes) - MOST_PROBLEMS:,} more errors")
        raise InputError(*dict.fromkeys(problems)) from None


def _validate(path: Path, data: Mapping[str, Any], model: type[Model]) -> Model:
    return model.model_validate(data, context={"folder": path.absolute().parent})


def _causes(failure: ValidationError) -> list[Mapping[str, Any]]:
    """Pydantic also calls a list too short when it has rejected an item of it."""
    errors = failure.errors()
    holders = {error["loc"][:-1] for error in errors}
    return [error for error in errors if error["type"] != "too_short" or error["loc"] not in holders]


def _remove(data: Any, location: Location) -> bool:
    """Delete the value at the location or, if that is what is missing, the nearest that holds it."""
    if not location or not isinstance(data, dict | list):
        return False
    if location[0] not in (data if isinstance(data, dict) else range(len(data))):
        return False
    if not _remove(data[location[0]], location[1:]):  # type: ignore[index]
        del data[location[0]]  # type: ignore[arg-type]
    return True


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES, comment=b"#")
    if _too_deep(text):
        raise InputError(f"{path}: its tables or lists are nested more than {MAX_DEPTH} deep, the limit")
    if "\xa0" in text:
        # Web pages and word processors put no-break spaces where TOML needs plain ones.
        text = re.sub(
            f"({_TEXT_OR_COMMENT.pattern})|\xa0", lambda found: found[1] or " ", text, flags=re.DOTALL
        )
    try:
        data = tomllib.loads(text)
    except ValueError as error:  # Not only TOMLDecodeError: a number may have too many digits.
        advice = ""
        if "\\" in str(error) or "hex value" in str(error):
            advice = "; write a Windows path with / or in 'single quotes'"
        elif any(quote in text for quote in "“”„"):
            advice = '; the file has curly quotes where TOML needs "'
        raise InputError(f"{path}: is not valid TOML: {error}{advice}") from None
    if isinstance(version := data.get("version"), str) and re.fullmatch("[0-9]{1,9}", version):
        data["version"] = int(version)
    return data


def _too_deep(text: str) -> bool:
    """Told before parsing, which recurses into lists and takes quadratic time over dotted keys."""
    bare, depth = _TEXT_OR_COMMENT.sub("", text), 0
    for bracket in re.findall(r"[][{}]", bare):
        depth += 1 if bracket in "[{" else -1
        if depth > MAX_DEPTH:
            return True
    return bool(_DEEP_KEY.search(bare))


def _refuse_newer(path: Path, data: Mapping[str, Any], model: type[BaseModel]) -> None:
    """A newer format's keys would only be reported as unknown, one by one."""
    field, version = model.model_fields.get("version"), data.get("version")
    known = get_args(field.annotation) if field else ()
    if known and isinstance(version, int) and version > max(known):
        raise InputError(
            f"{path}: version {version} is newer than this release reads ({max(known)}): "
            "upgrade ssr-controller"
        )


def _explain(error: Mapping[str, Any], data: Mapping[str, Any], model: type[BaseModel]) -> str:
    location: Location = error["loc"]
    kind, value = error["type"], error["input"]
    if kind == "extra_forbidden":
        return f"{_place(location, data)}: unknown key{_nearest_key(model, location)}"
    if kind == "missing" and isinstance(location[-1], int):
        return f"{_place(location[:-1], data)}: needs more values than {value}"
    if kind == "too_long":
        most = error["ctx"]["max_length"]
        return f"{_place(location, data)}: takes {most} values, not {value}; write no comma inside a number"
    if kind == "missing":
        return f"{_place(location, data)}: is required"
    text = _PLAINLY.get(kind) or error["msg"].removeprefix("Value error, ").replace("Input should", "must")
    if isinstance(value, str | int | float) and location[:1] != ("broker",):
        text += f" (found {value!r})"
    return f"{_place(location, data)}: {text}" if location else text


def _place(location: Location, data: Any) -> str:
    """`generator[dg2].p_kw`: an entry of a list goes by its name, or else is counted from 1."""
    text = ""
    for part in location:
        if isinstance(part, int):
            data = data[part] if isinstance(data, list) and part < len(data) else None
            text += f"[{data.get('name', part + 1) if isinstance(data, dict) else part + 1}]"
        else:
            data = data.get(part) if isinstance(data, dict) else None
            text += f".{part}"
    return text.removeprefix(".")


def _nearest_key(model: type[BaseModel], location: Location) -> str:
    *table, key = (part for part in location if isinstance(part, str))
    key = key.lower()
    known = list(_keys(model))
    beside = [other[-1] for other in known if list(other[:-1]) == table]
    elsewhere = [".".join(other) for other in known if other[-1] == key]
    if elsewhere and key not in beside:
        return f"; did you mean {' or '.join(elsewhere)}?"
    longer = [other for other in beside if other.startswith(f"{key}_")]
    return hint(longer[0] if longer else key, beside) or (
        f"; known here: {', '.join(beside)}" if beside else ""
    )


def _keys(annotation: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            key = (*above, field.alias or name)
            yield key
            yield from _keys(field.annotation, key)
    for inner in get_args(annotation):
        yield from _keys(inner, above)
