"""Read a YAML config as it was typed.

A YAML loader guesses types, so that `1.10` becomes 1.1 and `2024-01-05` a date, and it lets a
repeated key win. Here a setting's value stays text until the setting's own type interprets it.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from lightning_prom.errors import PROMError
from lightning_prom.files import PathLike, read_text

_MOST_BYTES = 50_000
_MOST_CHARACTERS = 100_000  # aliases can multiply a few lines into billions
_MOST_VALUES = 2_000  # jsonargparse's time grows with the square of a list's length
_NULL, _BOOL, _INT, _FLOAT, _MERGE = (
    f"tag:yaml.org,2002:{name}" for name in ("null", "bool", "int", "float", "merge")
)
# What programs write inside double quotes. Any other backslash is likely part of a Windows path.
_MEANT_ESCAPE = re.compile(r'\\(?:[\\"/uU\s]|x[A-F])')


class Setting(NamedTuple):
    key: str  # such as "model.lr"
    value: Any
    place: str = ""  # such as "Line 3 of mine.yaml"

    def error(self, message: str) -> PROMError:
        return PROMError(f"{self.place}: {message}" if self.place else message)


def read_config(path: PathLike) -> list[Setting]:
    file = Path(path).expanduser()
    # A pipe has no size until it has been read.
    is_large = file.is_file() and file.stat().st_size > _MOST_BYTES
    if is_large or len(text := read_text(path)) > _MOST_BYTES:
        raise PROMError(
            f"{path} is too large for a config file, which has at most {_MOST_BYTES:,} bytes. "
            "Check the path."
        )
    try:
        return list(_Reader(text, str(path)).settings())
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"Line {mark.line + 1} of {path}" if mark else path
        problem = getattr(error, "problem", error)
        raise PROMError(f"{where} is not valid YAML: {problem}. {_remedy(text)}") from error
    except RecursionError:
        raise PROMError(f"{path} nests without end. Write out its aliases.") from None


def _remedy(text: str) -> str:
    if "```" in text:
        return "Remove the ``` lines that were copied with the settings."
    if "\xa0" in text:  # invisible, and common in text that was copied from a web page
        line = text.partition("\xa0")[0].count("\n") + 1
        return f"Line {line} has a no-break space; replace it by a plain one."
    return "Indent with spaces, and put Windows paths in single quotes."


class _Reader:
    def __init__(self, text: str, path: str) -> None:
        self._text, self._path = text, path
        self._loader = yaml.SafeLoader(text)
        self._values = self._characters = 0

    def settings(self) -> Iterator[Setting]:
        root = self._loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise PROMError(f"{self._path} must hold settings such as 'model: {{lr: 0.001}}'.")
        for name, (key, node) in self._entries(root).items():
            if isinstance(node, yaml.MappingNode) and "." not in name:
                for inner_name, (inner_key, inner) in self._entries(node).items():
                    yield self._setting(f"{name}.{inner_name}", inner_key, inner)
            else:
                yield self._setting(name, key, node)

    def _setting(self, name: str, key: yaml.Node, node: yaml.Node) -> Setting:
        if is_text := isinstance(node, yaml.ScalarNode) and node.tag != _NULL:
            self._spend(node)
        return Setting(name, self._typed(node) if is_text else self._value(node), self._place(key))

    def _entries(self, mapping: yaml.MappingNode) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        inherited: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, node in mapping.value:
            self._spend(key)
            bases = node.value if isinstance(node, yaml.SequenceNode) else [node]
            if key.tag == _MERGE and all(isinstance(base, yaml.MappingNode) for base in bases):
                for base in bases:
                    inherited = self._entries(base) | inherited
            elif not isinstance(key, yaml.ScalarNode):
                raise PROMError(f"{self._place(key)} has a key that is not a name. Add quotes.")
            elif key.value in own:
                raise PROMError(
                    f"{self._place(key)} repeats '{key.value}' from line "
                    f"{own[key.value][0].start_mark.line + 1}. Write it once."
                )
            else:
                own[key.value] = key, node
        return inherited | own

    def _value(self, node: yaml.Node) -> Any:
        """Inside a list or a mapping, a number becomes one only if that alters no digit."""
        self._spend(node)
        if isinstance(node, yaml.SequenceNode):
            return [self._value(item) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return {name: self._value(item) for name, (_, item) in self._entries(node).items()}
        if node.tag in (_NULL, _BOOL, _INT, _FLOAT):
            value = self._loader.construct_object(node)
            if node.tag in (_NULL, _BOOL) or str(value) == node.value:
                return value
        return self._typed(node)

    def _typed(self, node: Any) -> str:
        source = self._text[node.start_mark.index : node.end_mark.index]
        if node.tag not in yaml.SafeLoader.yaml_constructors:
            raise PROMError(f"{self._place(node)} has {source}. Put it in single quotes.")
        if node.style == '"' and "\\" in _MEANT_ESCAPE.sub("", source):
            raise PROMError(
                f"{self._place(node)} has {source}, where YAML reads a backslash as the start of "
                "a special character. Put it in single quotes."
            )
        return node.value

    def _spend(self, node: yaml.Node) -> None:
        self._values += 1
        self._characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        if self._values > _MOST_VALUES or self._characters > _MOST_CHARACTERS:
            raise PROMError(
                f"With its aliases written out, {self._path} has more than {_MOST_CHARACTERS:,} "
                f"characters or {_MOST_VALUES:,} names and values. Use fewer."
            )

    def _place(self, node: yaml.Node) -> str:
        return f"Line {node.start_mark.line + 1} of {self._path}"
