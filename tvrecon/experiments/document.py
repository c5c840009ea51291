"""Reads YAML as plain data, within limits, and remembers the line of every key."""

from __future__ import annotations

import codecs
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events, nodes
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from tvrecon.errors import InputError

LARGEST_FILE = 128 * 1024
DEEPEST = 16
MOST_VALUES = 50_000  # with every alias written out
Location = tuple[str | int, ...]
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Document:
    path: Path
    data: Any
    lines: dict[Location, int]

    def error(self, location: Location, message: str) -> InputError:
        """An error at the line of a key, or of the nearest thing that encloses it."""
        while location and location not in self.lines:
            location = location[:-1]
        return _error(self.path, self.lines.get(location), message)


def _error(path: Path, line: int | None, message: str) -> InputError:
    return InputError(f"{path}{f', line {line}' if line else ''}: {message}")


def _decode(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise _error(path, None, f"{error.strerror}. Check the path of the config.") from None
    if len(raw) > LARGEST_FILE:
        raise _error(path, None, f"A config may have {LARGEST_FILE // 1024} KiB at most. Split it.")
    unmarked = (
        "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        # Text pasted from a web page is often indented with no-break spaces.
        return raw.decode(encoding).replace("\xa0", " ")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise _error(
            path, line, "This is not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from None


def _check_depth(path: Path, text: str) -> None:
    """On the stream of events, before any recursion."""
    depth = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        depth += isinstance(event, events.CollectionStartEvent)
        depth -= isinstance(event, events.CollectionEndEvent)
        if depth > DEEPEST:
            raise _error(
                path, event.start_mark.line + 1, f"A config may nest {DEEPEST} levels at most."
            )


def _find_lines(path: Path, root: nodes.Node) -> dict[Location, int]:
    lines: dict[Location, int] = {}
    pending: list[tuple[Location, nodes.Node]] = [((), root)]
    visited = 0
    while pending:
        location, node = pending.pop()
        children: list[tuple[Any, nodes.Node, nodes.Node]] = []
        if isinstance(node, nodes.SequenceNode):
            children = [(index, child, child) for index, child in enumerate(node.value)]
        elif isinstance(node, nodes.MappingNode):
            children = [(key.value, key, child) for key, child in node.value]
        visited += len(children)
        if visited > MOST_VALUES or len(location) > DEEPEST:
            limits = f"{MOST_VALUES} values and {DEEPEST} levels"
            raise _error(
                path, None, f"With its aliases written out, a config may have {limits} at most."
            )
        seen: dict[Any, int] = {}
        for name, marker, child in children:
            line = marker.start_mark.line + 1
            if isinstance(name, list):
                raise _error(path, line, "A key must be a plain word.")
            if name in seen:
                raise _error(
                    path, line, f"The key {name!r} is on line {seen[name]} already. Keep one."
                )
            seen[name] = lines[(*location, name)] = line
            pending.append(((*location, name), child))
    return lines


def read_document(path: Path) -> Document:
    text = _decode(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            _check_depth(path, text)
            root = YAML(typ="safe", pure=True).compose(text)
            lines = {} if root is None else _find_lines(path, root)
            return Document(path, YAML(typ="safe", pure=True).load(text), lines)
    except MarkedYAMLError as error:
        cure = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        line = error.problem_mark and error.problem_mark.line + 1
        problem = " ".join(filter(None, (error.context, error.problem)))
        raise _error(path, line, f"This is not valid YAML: {problem}.{cure}") from None
    except InputError:
        raise
    except (YAMLError, ValueError) as error:
        raise _error(path, None, f"This is not valid YAML: {str(error).splitlines()[0]}.") from None
