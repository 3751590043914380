"""Reading a config or a scenario from YAML or a dict, with overrides."""

import datetime as dt
import os
import posixpath
import re
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from distpc.config import Config, Data
from distpc.config.changes import Change
from distpc.config.data import is_frame
from distpc.config.messages import Lines, validate
from distpc.config.periods import dated
from distpc.config.scenario import Scenario
from distpc.config.section import Section, merged
from distpc.core import limits
from distpc.core.errors import ConfigError, StorageError
from distpc.core.text import is_remote
from distpc.read.tables.delimited import detect_encoding
from distpc.runtime.folder import RESULTS
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location, explained

ConfigLike = Config | Mapping[str, Any] | str | Path
ScenarioLike = Scenario | Mapping[str, Any] | list[Mapping[str, Any]] | str | Path

# Sections handed to other libraries, which want YAML's own types.
_PASSED_ON = ("options", "storage_options")
_FITTED = "config.fitted.yaml"
_TAKEN_FOR_GRANTED: dict[int, dict[str, Any]] = {  # by the runs of a format, and of earlier ones
    1: {"model": {"habit": "false"}, "data": {"as_in_format_1": "true"}},
    2: {
        "model": {"effects": "false"},
        "journey": {"phases": "0"},
        "data": {"weekend": ["saturday", "sunday"], "join_renamed": "false"},
    },
}
_TABLE_ENDINGS = (".csv", ".tsv", ".parquet", ".xlsx", ".zip", ".gz")


def load_config(
    config: ConfigLike,
    overrides: Iterable[str] = (),
    as_of: dt.date | str | None = None,
    sections: Mapping[str, Any] | None = None,
) -> Config:
    """A checked config with absolute paths and plain dates.

    `sections` replace the config's own whole, and a table among them takes the place of that
    table's path. Each override reads `key.sub=value`, and comes last.
    """
    sections, overrides = dict(sections or {}), _listed(overrides)
    tables = {n: sections.pop(n) for n in list(sections) if _is_table(n, sections[n])}
    late = [text for text in overrides if _override(text).keys() <= sections.keys()]
    if isinstance(config, Config) and not (overrides or sections):
        parsed = anchored(config, str(Path.cwd()))
    else:
        tree, name, lines, folder = _tree_of(config, "config")
        tree = _upgraded(tree, config)
        tree = {k: v for k, v in overridden(tree, overrides).items() if k not in sections}
        parsed = anchored(validate(Config, tree, name, lines), folder)
    if sections or tables:  # their relative paths start from here, not from the config's folder
        parsed = anchored(_with_keywords(parsed, sections, tables, late), str(Path.cwd()))
    return dated(parsed, as_of)


def _upgraded(tree: dict[str, Any], config: ConfigLike) -> dict[str, Any]:
    """An earlier run's config.fitted.yaml, with what that run's version had no key for."""
    if isinstance(config, str | os.PathLike) and (name := os.fspath(config)).endswith(_FITTED):
        run = read_record(Location.at(name.removesuffix(_FITTED) + RESULTS), "identity")
        for version, implied in _TAKEN_FOR_GRANTED.items():
            if run and run["format_version"] <= version:
                tree = merged(implied, tree)
    return tree


def _with_keywords(
    config: Config, sections: dict[str, Any], tables: dict[str, Any], overrides: list[str]
) -> Config:
    if any(map(is_frame, sections.values())):
        raise ConfigError("A section is a dict. Give a table by its name, as in `trips=frame`.")
    given = {n: own.as_given() if isinstance(own, Section) else own for n, own in sections.items()}
    tree = {name: getattr(config, name) for name in config.model_fields_set}
    config = validate(Config, tree | overridden(given, overrides), "keyword arguments", {})
    data, sources = config.data.as_given(), config.data.sources()
    for name, table in tables.items():
        is_bare = name in sources and not isinstance(table, Mapping | Section | None)
        # How the columns map still holds; losing it could put another column in one's place.
        data[name] = data[name] | {"path": table, "frame": None} if is_bare else table
    tree = {name: getattr(config, name) for name in config.model_fields_set}
    return validate(Config, tree | {"data": data}, "keyword arguments", {})


def _listed(overrides: Iterable[str]) -> list[str]:
    return [overrides] if isinstance(overrides, str) else list(overrides)


def load_scenario(given: ScenarioLike, overrides: Iterable[str] = ()) -> Scenario:
    """A checked scenario with absolute paths. A list is taken for its `changes`."""
    if isinstance(given, Mapping) and _is_one_change(set(given)):
        given = [given]
    tree, name, lines, folder = _tree_of(
        {"changes": given} if isinstance(given, list | tuple) else given, "scenario"
    )
    scenario = validate(Scenario, overridden(tree, _listed(overrides)), name, lines)
    scenario.require_possible(name)
    own = anchored(Config(data=scenario.data, cluster=scenario.cluster), folder)
    trips = anchored(Config(data=Data(trips=scenario.demand.trips)), folder).data.trips
    demand = scenario.demand.model_copy(update={"trips": trips})
    return scenario.model_copy(update={"data": own.data, "cluster": own.cluster, "demand": demand})


def _is_one_change(keys: set[str]) -> bool:
    return bool(keys & set(Change.model_fields)) and not keys & set(Scenario.model_fields)


def _is_table(name: str, value: object) -> bool:
    """`paths` and `left_behind` name both a section and a table."""
    if name in Config.model_fields:
        return name in Data.model_fields and (is_frame(value) or isinstance(value, str | Path))
    return name in Data.model_fields


def _tree_of(given: object, noun: str) -> tuple[dict[str, Any], str, Lines, str]:
    """The keys, a name and lines for messages, and the folder from which relative paths start."""
    if isinstance(given, Section | Mapping):
        tree = given.as_given() if isinstance(given, Section) else dict(given)
        return tree, noun, {}, str(Path.cwd())
    if isinstance(given, str) and "\n" in given:
        lines: Lines = {}
        return _sections(given, noun, lines), noun, lines, str(Path.cwd())
    remedy = (
        " To make one from your tables: distpc.init(trips, trains)." if noun == "config" else ""
    )
    if not isinstance(given, str | os.PathLike):
        raise ConfigError(
            f"The {noun} must be a dict or a YAML file, not a {type(given).__name__}.{remedy}"
        )
    file = Location.at(os.fspath(given))
    if file.name.lower().endswith(_TABLE_ENDINGS):
        remedy = remedy and " `distpc init` makes one from your tables, as does distpc.init."
        raise ConfigError(f"{file} is a table, not a {noun}.{remedy}")
    tree, lines = read_yaml(file)
    return tree, str(file), lines, file.url.removesuffix(file.name)


def anchored(config: Config, folder: str) -> Config:
    """The config with its relative paths taken from `folder`."""

    def anchor(path: str) -> str:
        if is_remote(path):
            return path
        if is_remote(folder) and not Path(path).is_absolute():
            protocol, _, base = folder.partition("://")
            return f"{protocol}://{posixpath.normpath(posixpath.join(base, path))}"
        return str(Path(folder, Path(path.replace("\\", "/")).expanduser()))

    sources = {
        name: source.model_copy(update={"path": [anchor(path) for path in source.path]})
        for name, source in config.data.sources().items()
    }
    update: dict[str, Any] = {"data": config.data.model_copy(update=sources)}
    if (tls := config.cluster.tls) and not is_remote(folder):
        tls = tls.model_copy(update={name: anchor(path) for name, path in tls})
        update["cluster"] = config.cluster.model_copy(update={"tls": tls})
    return config.model_copy(update=update)


def overridden(tree: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    for override in overrides:
        tree = merged(tree, _override(override))
    return tree


def read_yaml(file: Location) -> tuple[dict[str, Any], Lines]:
    """A YAML mapping, and the line of each key."""
    try:
        with (
            explained(str(file)),
            file.open() if is_remote(file.url) else Path(file.url).open("rb") as stream,
        ):
            content = stream.read(limits.CONFIG_BYTES + 1)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        file.require_reachable()
        raise ConfigError(f"{file}: there is no such file. Give the path of a YAML file.") from None
    except StorageError:
        file.require_reachable()  # a read's refusal does not say whether the key is known
        raise
    if len(content) > limits.CONFIG_BYTES:
        raise ConfigError(f"{file} is over the limit of 1 MB for a config. Is it the right file?")
    text = content.decode(detect_encoding(content), errors="replace").lstrip("\ufeff")
    lines: Lines = {}
    return _sections(text, str(file), lines), lines


def _sections(text: str, name: str, lines: Lines) -> dict[str, Any]:
    tree = _parse(text.replace("\u00a0", " "), name, lines)
    if not isinstance(tree, dict):
        raise ConfigError(f"{name} must hold sections such as `data:`, each with indented keys.")
    return tree


def _override(text: str) -> dict[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key:
        raise ConfigError("--set takes key.sub=value, such as --set model.classes=3.")
    # A parameter's name may hold dots: model.fixed.membership.x1[1]=0.
    named = re.match(r"model\.(start|fixed)\.", key)
    keys = key.strip().split(".", 2 if named else -1)
    tree = _parse(value, f"--set {key}", {}, tuple(keys))
    for part in reversed(keys):
        tree = {part: tree}
    return typing.cast(dict[str, Any], tree)


def _parse(text: str, name: str, lines: Lines, where: tuple[str, ...] = ()) -> Any:
    """YAML with its scalars left as text, so that station `007`, `NO` and 17:30 stay as typed."""
    count = 0

    def build(node: yaml.Node, keys: tuple[str, ...]) -> Any:
        nonlocal count
        count += 1
        if count > limits.CONFIG_VALUES or len(keys) > 20:
            raise ConfigError(
                f"{name} is nested too deeply, or its aliases expand past the limit of "
                f"{limits.CONFIG_VALUES:,} values. Write the values out."
            )
        if isinstance(node, yaml.SequenceNode):
            return [build(item, (*keys, str(i))) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return mapping(node, keys)
        if node.tag.endswith(":null"):
            return None
        # YAML would read a walltime of 12:00:00 as the number 43200.
        is_typed = set(keys) & set(_PASSED_ON) and ":" not in node.value
        return loader.construct_object(node) if is_typed else node.value

    def mapping(node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key, line = str(build(key_node, ())), key_node.start_mark.line + 1
            if key in own:
                raise ConfigError(f"{name}, line {line}: `{key}` is given twice. Keep one.")
            lines[(*keys, key)] = line
            value = build(value_node, (*keys, key))
            if key == "<<" and isinstance(value, dict):
                inherited |= value
            else:
                own[key] = value
        return inherited | own

    try:
        loader = yaml.SafeLoader(re.sub(r"(?m)^[ \t]+", lambda m: m[0].expandtabs(4), text))
        root = loader.get_single_node()
        return None if root is None else build(root, where)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        # The error's own text quotes the line, which may hold a credential.
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        problem = getattr(error, "problem", None) or "it cannot be read"
        raise ConfigError(
            f"{place}: not valid YAML ({problem}). Indent evenly with spaces, and put quotes "
            "around text that holds brackets, colons or a leading *."
        ) from None
