"""A job's YAML file. Its sections are the groups of options, and flags override it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from rhd_dask.errors import InputError
from rhd_dask.files.locations import (
    absolute,
    check_output_location,
    is_remote,
    with_storage_options,
)
from rhd_dask.options import (
    EXCLUSIVE_OPTIONS,
    ClusterOptions,
    InputOptions,
    JobOptions,
    MethodOptions,
    Options,
    PreparationOptions,
    no_such_option,
)

SECTIONS: dict[str, type[Options]] = {
    "input": InputOptions,
    "preparation": PreparationOptions,
    "method": MethodOptions,
    "cluster": ClusterOptions,
    "output": JobOptions,
}
_KEYS = [
    *SECTIONS,
    "input.path",
    "output.path",
    *(f"{name}.{key}" for name, group in SECTIONS.items() for key in group.model_fields),
]
_MAX_ALIASES, _MAX_DEPTH, _MAX_BYTES = 16, 16, 2**20
_PATHS = {"reference", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key", "log_directory"}


@dataclass(frozen=True)
class Job:
    """The inputs, the output and the validated options of a command."""

    inputs: list[str]
    output: str
    reading: InputOptions
    preparation: PreparationOptions
    method: MethodOptions
    cluster: ClusterOptions
    options: JobOptions

    @property
    def locations(self) -> list[str]:
        """The inputs, with their storage options."""
        return [with_storage_options(path, self.reading.storage_options) for path in self.inputs]

    @property
    def minus_locations(self) -> list[str]:
        """The same of the input that is subtracted."""
        options = self.reading.storage_options
        return [with_storage_options(path, options) for path in self.reading.minus_paths]


def load_job(
    file: str | None, flags: Mapping[str, Any], inputs: list[str], output: str | None
) -> Job:
    """Merge a config file and flags into a job.

    Paths in the file are relative to it, and those on the command line to the working folder.
    """
    sections = _read_sections(file) if file else {name: {} for name in SECTIONS}
    in_file = [sections[name].pop("path", None) for name in ("input", "output")]
    inputs, output = inputs or in_file[0], output or in_file[1]
    for name, value, flag in (("input", inputs, "INPUT"), ("output", output, "-o")):
        if not value:
            raise InputError(
                f"No {name} is named. Give {flag}, or the key {name} in a config file."
            )
    groups: list[Any] = []
    for name, group in SECTIONS.items():
        given = {
            k: absolute(v) if k in {*_PATHS, "minus"} and v else v
            for k, v in flags.items()
            if k in group.model_fields
        }
        overridden = {b for pair in EXCLUSIVE_OPTIONS for a, b in (pair, pair[::-1]) if a in given}
        values = {key: value for key, value in sections[name].items() if key not in overridden}
        try:
            groups.append(group.parse(values | given))
        except InputError as error:
            raise InputError(f"{file}, {name}: {error}" if values else str(error)) from None
    job = Job([*map(absolute, inputs)], absolute(str(output)), *groups)
    if job.reading.minus:
        check_output_location(job.output, job.reading.minus_paths)
    return job


class _TooComplex(Exception):
    pass


class _Loader(yaml.BaseLoader):
    """A YAML loader that refuses repeated keys, and leaves every value as text.

    YAML would turn ``no`` into false, ``010`` into 8, and ``01:00:00`` into 3600.
    """

    _depth = _aliases = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Limit nesting and aliases. Nested aliases grow exponentially when they are expanded."""
        self._aliases += self.check_event(yaml.AliasEvent)
        self._depth += 1
        if self._depth > _MAX_DEPTH or self._aliases > _MAX_ALIASES:
            raise _TooComplex
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.YAMLError(
                    f"the key {key.value} is repeated on line {key.start_mark.line + 1}"
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null") else node.value


def _read_sections(file: str) -> dict[str, dict[str, Any]]:
    """The file's keys by section, with their names checked and their paths made absolute."""
    try:
        with open(file, "rb") as stream:
            text = stream.read(_MAX_BYTES + 1)
        if len(text) > _MAX_BYTES:
            raise InputError(
                f"{file} is over {_MAX_BYTES // 2**20} MB, which is the limit for a config file. "
                "Name many inputs by their folder, or by a glob."
            )
        content = yaml.load(text, _Loader)
    except OSError as error:
        raise InputError(f"The config file {file} cannot be read: {error.strerror}.") from None
    except _TooComplex:
        raise InputError(
            f"{file} has over {_MAX_ALIASES} aliases, or is nested over {_MAX_DEPTH} deep. Write "
            "the values out, one key to a line."
        ) from None
    except yaml.MarkedYAMLError as error:  # its own text quotes the line, which may hold a secret
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise InputError(
            f"{file}, line {line}, is not valid YAML: {error.problem}. "
            "A glob that begins with * needs quotes, and indents are spaces."
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{file} is not valid YAML in UTF-8: {error}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{file} must hold keys, at least input: and output:.")

    sections: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
    for name, section in content.items():
        if name not in SECTIONS:
            raise InputError(f"{file}: {no_such_option(str(name), _KEYS, 'key')}")
        if name in ("input", "output") and not isinstance(section, dict):
            section = {"path": section}
        if not isinstance(section or {}, dict):
            raise InputError(f"{file}: {name} must hold keys, one on each line, indented.")
        for key, value in (section or {}).items():
            if f"{name}.{key}" not in _KEYS:
                raise InputError(f"{file}: {no_such_option(f'{name}.{key}', _KEYS, 'key')}")
            if value is not None and name == "input" and key in ("path", "minus"):
                paths, told = (
                    value if isinstance(value, list) else [value],
                    key.replace("path", name),
                )
                sections[name][key] = [_resolve_path(file, path, told) for path in paths]
            elif value is not None:
                sections[name][key] = (
                    _resolve_path(file, value, key) if key in {*_PATHS, "path"} else value
                )
    return sections


def _resolve_path(file: str, path: Any, key: str) -> str:
    """Resolve a path in a config file against that file's folder."""
    if not isinstance(path, str):
        raise InputError(f"{file}: {key} must be a path, written as text.")
    if is_remote(path):
        return path
    folder = os.path.dirname(os.path.abspath(file))
    return os.path.join(folder, os.path.expanduser(path.removeprefix("file://")))
