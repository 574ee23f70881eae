"""Building blocks shared by the schemas of the files that users write."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, ValidationInfo


class Section(BaseModel):
    """A table of a user's file: immutable, finite, and closed to unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _ordered(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"must be [low, high], but {pair[0]:g} is above {pair[1]:g}")
    return pair


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / str(path).replace("\\", "/")


Name = Annotated[str, StringConstraints(strip_whitespace=True, to_lower=True, min_length=1)]
"""An element's name or a glob. Matching ignores case, so it is kept in lower case."""

Range = Annotated[tuple[float, float], AfterValidator(_ordered)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]

FilePath = Annotated[Path, AfterValidator(_beside_file)]
"""A path relative to the file that gives it, whose folder is `folder` in the validation context."""
