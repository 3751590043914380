"""What is wrong with a config, in words that name the key, its line and the remedy."""

import typing
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ValidationError

from distpc.core.errors import ConfigError
from distpc.core.text import suggestion

Parsed = TypeVar("Parsed", bound=BaseModel)
Lines = dict[tuple[str, ...], int]


class InvalidConfigError(ConfigError, ValidationError):
    """From `Config(...)`: pydantic's error, for programs that catch that, in our own words."""

    message: str

    def __str__(self) -> str:
        return self.message

    @classmethod
    def of(cls, kind: type[BaseModel], error: ValidationError) -> Self:
        problems: Any = error.errors()
        ours = cls.from_exception_data(error.title, problems, hide_input=True)
        ours.message = "\n".join(_explain(kind, problem, error.title, {}) for problem in problems)
        return ours


def validate(kind: type[Parsed], tree: Any, name: str, lines: Lines) -> Parsed:
    """The checked model. `lines` has the line of each key in the file called `name`."""
    try:
        return kind.model_validate(tree)
    except ValidationError as error:
        problems = [_explain(kind, problem, name, lines) for problem in error.errors()]
        raise ConfigError("\n".join(problems)) from None


def _explain(kind: type[BaseModel], problem: Mapping[str, Any], name: str, lines: Lines) -> str:
    keys = tuple(map(str, problem["loc"]))
    line = next((lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in lines), None)
    place = f"{name}, line {line}" if line else name
    key = ".".join(part for part in keys if not part.isdigit())
    if problem["type"] == "extra_forbidden":
        hint = suggestion(keys[-1], _keys_at(kind, keys[:-1]))
        if homes := [home for home in _keys_at(kind, ()) if keys[-1] in _keys_at(kind, [home])]:
            hint = hint if "Did you" in hint else f"It belongs under `{'` or `'.join(homes)}`."
        return f"{place}: unknown key `{key}`. {hint}"
    if problem["type"] == "missing":
        return f"{place}: `{key}` is missing. Add it."
    if problem["type"] in ("model_type", "dict_type"):
        return f"{place}: `{key}` must be a section of `key: value` entries."
    if problem["type"] == "value_error":
        return f"{place}: `{key}`: {problem['msg'].removeprefix('Value error, ')}."
    found = f", not {problem['input']!r}" if isinstance(problem["input"], str | int | float) else ""
    return f"{place}: `{key}` {problem['msg'].removeprefix('Input ')}{found}."


def section_of(hint: Any) -> type[BaseModel] | None:
    """The section in a type such as `Model | None`, if there is one."""
    return next((c for c in (hint, *typing.get_args(hint)) if hasattr(c, "model_fields")), None)


def _keys_at(kind: Any, keys: Sequence[str]) -> list[str]:
    for key in keys:
        if not key.isdigit():
            hint = kind.model_fields[key].annotation
            if not (kind := section_of(hint)):
                return []
    return [name for name in kind.model_fields if name != "frame"]
