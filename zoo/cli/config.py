"""YAML as it was typed.

The usual loader guesses types, so that `1.10` becomes 1.1 and `no` false, and it lets a repeated
key win. Here a value stays text until jsonargparse gives it the type of its setting.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike, read_text

_MOST_BYTES = 50_000
_MOST_CHARACTERS = 100_000  # aliases can multiply a few lines into billions
_MOST_VALUES = 2_000  # jsonargparse's time grows with the square of a list's length
# What programs write inside double quotes. Any other backslash is likely part of a Windows path.
_MEANT_ESCAPE = re.compile(r'\\(?:[\\"/uU\s]|x[A-F])')


class _AsTyped(yaml.SafeLoader):
    """Knows only null, true, false and merges."""


_AsTyped.yaml_implicit_resolvers = {}
for _kind, _pattern in {"null": "~|null|", "bool": "true|false", "merge": "<<"}.items():
    _AsTyped.add_implicit_resolver(
        f"tag:yaml.org,2002:{_kind}", re.compile(f"(?i)({_pattern})$"), None
    )


def read_value(text: str) -> Any:
    """Of an option. Only a list or a mapping is YAML, since "#1" would be a comment."""
    return yaml.load(text, _AsTyped) if text.lstrip().startswith(("[", "{")) else text


def read_config(path: PathLike) -> dict[str, Any]:
    file = Path(path).expanduser()
    is_large = file.is_file() and file.stat().st_size > _MOST_BYTES  # a pipe has no size yet
    if is_large or len(text := read_text(path)) > _MOST_BYTES:
        raise PROMError(
            f"{path} is too large for a config file, which has at most {_MOST_BYTES:,} bytes. "
            "Check the path."
        )
    try:
        if not isinstance(root := yaml.compose(text, _AsTyped), yaml.MappingNode):
            raise PROMError(f"{path} must hold settings such as 'model: {{lr: 0.001}}'.")
        _check(root, text, path)
        return yaml.load(text, _AsTyped)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"Line {mark.line + 1} of {path}" if mark else path
        problem = getattr(error, "problem", error)
        raise PROMError(f"{where} is not valid YAML: {problem}. {_remedy(text)}") from error
    except RecursionError:
        raise PROMError(f"{path} nests without end. Write out its aliases.") from None


def line_of(name: str, path: PathLike) -> int:
    """Where a file has that dotted name."""
    node, line = yaml.compose(read_text(path), _AsTyped), 1
    while isinstance(node, yaml.MappingNode):
        entries = [
            (key, value) for key, value in node.value if f"{name}.".startswith(f"{key.value}.")
        ]
        if not entries:
            break
        key, node = entries[-1]
        name, line = name.removeprefix(f"{key.value}."), key.start_mark.line + 1
    return line


def _check(root: yaml.Node, text: str, path: PathLike) -> None:
    def refuse(node: yaml.Node, problem: str) -> None:
        raise PROMError(f"Line {node.start_mark.line + 1} of {path} {problem}.")

    characters = 0
    for count, node in enumerate(_nodes(root)):
        if isinstance(node, yaml.ScalarNode):
            characters += len(source := text[node.start_mark.index : node.end_mark.index])
            if source[:1] == "!" or (node.style == '"' and "\\" in _MEANT_ESCAPE.sub("", source)):
                refuse(node, f"has {source}, which is not plain text to YAML. Use single quotes")
        lines: dict[str, int] = {}
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if str(key.value) in lines:
                refuse(key, f"repeats '{key.value}' from line {lines[key.value]}. Write it once")
            lines[str(key.value)] = key.start_mark.line + 1
        if count > _MOST_VALUES or characters > _MOST_CHARACTERS:
            raise PROMError(
                f"With its aliases written out, {path} has more than {_MOST_CHARACTERS:,} "
                f"characters or {_MOST_VALUES:,} names and values. Shorten it."
            )


def _nodes(node: yaml.Node) -> Iterator[yaml.Node]:
    yield node
    for item in () if isinstance(node, yaml.ScalarNode) else node.value:
        for part in item if isinstance(item, tuple) else [item]:
            yield from _nodes(part)


def _remedy(text: str) -> str:
    if "```" in text:
        return "Remove the ``` lines that were copied with the settings."
    if "\xa0" in text:  # invisible, and common in text that was copied from a web page
        line = text.partition("\xa0")[0].count("\n") + 1
        return f"Line {line} has a no-break space; replace it by a plain one."
    return "Indent with spaces, and put Windows paths in single quotes."
