"""YAML as plain text values with their line numbers.

PyYAML's own loaders read 010 as 8, NO as false and 1e-3 as text, let a repeated key win, and expand aliases without
limit. Here every scalar stays text until the config's types say what it is.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from gpa.errors import InputError
from gpa.formats.files import MEBIBYTE, read_text

LARGEST_CONFIG = 32 * MEBIBYTE
DEEPEST_NESTING = 20
MOST_VALUES = 5_000_000  # with every alias expanded
_NULLS = ("", "~", "null", "Null", "NULL")


@dataclass
class Node:
    line: int
    value: "str | list[Node] | dict[str, Node] | None"
    size: int = 1
    depth: int = 0

    def plain(self) -> Any:
        if isinstance(self.value, list):
            return [item.plain() for item in self.value]
        if isinstance(self.value, dict):
            return {key: item.plain() for key, item in self.value.items()}
        return self.value

    def find(self, route: tuple[int | str, ...]) -> tuple[int, str]:
        """The line and the written name of the deepest part of the route that the file has."""
        node, name = self, ""
        for step in route:
            if isinstance(node.value, dict) and isinstance(step, str) and step in node.value:
                node, name = node.value[step], f"{name}.{step}"
            elif isinstance(node.value, list) and isinstance(step, int) and step < len(node.value):
                node, name = node.value[step], f"{name}[{step + 1}]"
        return node.line, name.lstrip(".")


def read_yaml(path: Path, notes: list[str]) -> Node:
    text = read_text(path, LARGEST_CONFIG, notes).replace("\u00a0", " ")
    try:
        return _Builder(path, yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))).document()
    except yaml.YAMLError as error:
        marks = [mark for name in ("problem_mark", "context_mark") if (mark := getattr(error, name, None))]
        lines = text.split("\n")
        written = " ".join(lines[mark.line] for mark in marks if mark.line < len(lines))
        remedy = "check the indentation, the colons and the brackets"
        if "nesting" in str(error):
            remedy = f"it is nested more than {DEEPEST_NESTING} deep, so check the brackets"
        elif "\t" in written:
            remedy = "indent with spaces, not tabs"
        elif re.search(r'"[^"]*\\', written):
            remedy = "write Windows paths with / or in single quotes"
        elif re.search(r"[\s\[]\*", written):
            remedy = 'put a pattern that starts with * in quotation marks, as in "*.ply"'
        place = f", line {marks[0].line + 1}" if marks else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{path}{place}: not valid YAML ({problem}); {remedy}") from None


class _Builder:
    def __init__(self, path: Path, events: Iterator[Any]) -> None:
        self.path, self.events = path, events
        self.anchors: dict[str, Node] = {}

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def document(self) -> Node:
        documents = [
            self.node(next(self.events), 0) for event in self.events if isinstance(event, yaml.DocumentStartEvent)
        ]
        documents = [document for document in documents if document.value is not None]
        if len(documents) > 1:
            raise self.error(documents[1].line, "a second YAML document starts here; keep one config a file")
        return documents[0] if documents else Node(1, None)

    def node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(
                    line, f"*{event.anchor} is no earlier anchor; put a pattern that starts with * in quotation marks"
                )
            node = self.anchors[event.anchor]
        elif isinstance(event, yaml.ScalarEvent):
            node = Node(line, None if not event.style and event.value in _NULLS else event.value)
        else:
            node = self.collection(event, line, depth) if depth <= DEEPEST_NESTING else Node(line, None)
        if depth + node.depth > DEEPEST_NESTING:
            raise self.error(
                line, f"nested more than {DEEPEST_NESTING} deep, which no config needs; check the brackets"
            )
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self.anchors[event.anchor] = node
        return node

    def collection(self, start: Any, line: int, depth: int) -> Node:
        items, size = [], 1
        for event in self.events:
            if isinstance(event, yaml.CollectionEndEvent):
                break
            items.append(self.node(event, depth + 1))
            if (size := size + items[-1].size) > MOST_VALUES:
                raise self.error(line, f"expands to more than {MOST_VALUES:,} values; use fewer aliases, or a glob")
        deepest = 1 + max((item.depth for item in items), default=0)
        if isinstance(start, yaml.SequenceStartEvent):
            return Node(line, items, size, deepest)
        entries: dict[str, Node] = {}
        inherited: dict[str, Node] = {}
        for key, item in zip(items[::2], items[1::2], strict=True):
            if not isinstance(key.value, str):
                raise self.error(key.line, "a key must be plain text; write it as name: value")
            if key.value in entries:
                raise self.error(
                    key.line, f"the key {key.value!r} is repeated (first on line {entries[key.value].line}); keep one"
                )
            if key.value == "<<" and isinstance(item.value, dict):
                inherited |= item.value
            else:
                entries[key.value] = Node(key.line, item.value, item.size, item.depth)
        return Node(line, inherited | entries, size, deepest)
