"""What all sections of a config share."""

import datetime as dt
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from distpc.core.clock import unambiguous_date


def as_list(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, Path) else item for item in items]


def _lower(value: Any) -> Any:
    return unicodedata.normalize("NFKC", value).strip().lower() if isinstance(value, str) else value


def _date(value: Any) -> Any:
    if isinstance(value, str) and not (value := unambiguous_date(value)):
        raise ValueError("write the date year first, such as 2025-03-31")
    return value


def auto_as_none(value: Any) -> Any:
    return None if _lower(value) == "auto" else _lower(value)


Names = Annotated[list[str], BeforeValidator(as_list)]
Date = Annotated[dt.date, BeforeValidator(_date)]
AnyCase = BeforeValidator(_lower)
Minutes = Annotated[int, Field(ge=5, le=1440)]
Offset = Annotated[float, Field(ge=-1800, le=1800)]
Resolution = Annotated[int, Field(ge=0, le=900)]
Share = Annotated[float, Field(ge=0, le=1)]
AutoFlag = Annotated[bool | None, BeforeValidator(auto_as_none)]


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_keys(cls, value: Any) -> Any:
        """A key with nothing after it counts as left out."""
        if isinstance(value, dict):
            return {key: item for key, item in value.items() if item is not None}
        return value

    def as_given(self) -> dict[str, Any]:
        """The keys that were set, as a tree that gives this section again, DataFrames and all."""
        return {
            name: value.as_given() if isinstance(value, Section) else value
            for name, value in self
            if name in self.model_fields_set
        }


def merged(base: Mapping[str, Any], overlay: Mapping[str, Any]) -> dict[str, Any]:
    """`overlay` laid over `base`, section by section."""
    result = dict(base)
    for key, value in overlay.items():
        under = result.get(key)
        if isinstance(value, Mapping) and isinstance(under, str | list):
            under = {"dates" if key == "period" else "path": under}  # the short forms
        both = isinstance(value, Mapping) and isinstance(under, Mapping)
        result[key] = merged(under or {}, value) if both else value
    return result
