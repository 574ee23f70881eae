"""Building blocks shared by the schemas of the files that users write."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationInfo,
    model_validator,
)


class Section(BaseModel):
    """A table of a user's file: immutable, finite, and closed to unknown keys.

    A key whose type is a `Literal` takes its choices as `choice` does.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        types = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        return {key: _as_chosen(value, _choices(types.get(key))) for key, value in table.items()}


def choice(text: str, among: Iterable[str]) -> str | None:
    """The one that is meant, in whatever letter case, and with a space, `-` or `_` between its words."""

    def plain(word: str) -> str:
        return re.sub(r"[\s_-]+", "_", word.strip().casefold())

    return next((option for option in among if plain(option) == plain(text)), None)


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [option for option in get_args(annotation) if isinstance(option, str)]
    return [option for inner in get_args(annotation) for option in _choices(inner)]


def _as_chosen(value: object, among: list[str]) -> object:
    if among and isinstance(value, list):
        return [_as_chosen(item, among) for item in value]
    return (choice(value, among) or value) if among and isinstance(value, str) else value


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"must be [low, high], but {pair[0]:g} is above {pair[1]:g}")
    return pair


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("is not a path")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / str(path).replace("\\", "/")


Name = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, min_length=1, max_length=1000)]
"""An element's name or a glob. Matching ignores case, so it is kept in lower case."""

Range = Annotated[tuple[float, float], AfterValidator(_ordered)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]

FilePath = Annotated[Path, AfterValidator(_beside_file)]
"""A path relative to the file that gives it, whose folder is `folder` in the validation context."""
