"""Reads a study file's YAML into lists, mappings and text, and remembers each item's line.

It is built from the parser's events. PyYAML's own loader guesses types (`no` is false, `1e-3` is
text), keeps the last of two equal keys, and sets no bound on aliases or nesting.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from stheta.errors import InputError, Place, quoted
from stheta.model.tokens import plain

MAX_FILE_BYTES = 2**20
MAX_NESTING = 12
MAX_ITEMS = 200_000

_UNREADABLE = "\ufffd"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ufffe\uffff]")
_WIDE_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_CURLY_QUOTED = re.compile("[“„‘«](.*)[”“’»]", re.DOTALL)
DECIMAL_COMMA = (
    "the comma may be a decimal comma. Write decimals with a point (0.5), and put a space after "
    "each comma that separates two items ([0, 5])."
)


def decode(content: bytes) -> str:
    """The file's text. Bytes of a legacy code page are marked, and matter only outside comments."""
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than {MAX_FILE_BYTES // 2**20} MB. Is it a study?")
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    text = content.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\x00")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return _CONTROL.sub(_UNREADABLE, _WIDE_SPACE.sub(" ", text))


@dataclass
class Document:
    """`tight_pairs` are the lists like [1,5], which only their meaning can tell from 1.5."""

    text: str
    lines: dict[Place, int] = field(default_factory=dict)
    tight_pairs: list[Place] = field(default_factory=list)
    _anchors: dict[str, tuple[Any, int]] = field(default_factory=dict)
    _items: int = 0

    def line_of(self, place: Place) -> int | None:
        """The line of the item, or of the nearest item that holds it."""
        for depth in range(len(place), 0, -1):
            if line := self.lines.get(_folded(place[:depth])):
                return line
        return None

    def read(self) -> Any:
        events = yaml.parse(self.text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        try:
            documents = [
                self._node(next(events), events, ())
                for event in events
                if isinstance(event, yaml.DocumentStartEvent)
            ]
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise InputError("the file holds several YAML documents. Remove the '---' between.")
        return documents[0] if documents else None

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> InputError:
        marks = [mark for mark in (error.context_mark, error.problem_mark) if mark]
        source = self.text.split("\n")
        first, last = (min(mark.line, len(source) - 1) for mark in (marks[0], marks[-1]))
        advice = "Check the indentation, brackets and the space after each colon; quote formulas."
        if "\t" in source[last]:
            advice = "Indent with spaces, not tabs."
        if source[last].startswith("```"):
            advice = "Remove the lines of backticks around the study."
        since = f", in what starts on line {first + 1}" if first != last else ""
        return InputError(f"line {last + 1} is not valid YAML ({error.problem}{since}). {advice}")

    def _count(self, items: int, place: Place) -> None:
        self._items += items
        if self._items > MAX_ITEMS:
            raise InputError(f"the file expands to more than {MAX_ITEMS:,} items.", place[:1])

    def _node(self, event: Any, events: Iterator[Any], place: Place) -> Any:
        self.lines.setdefault(_folded(place), event.start_mark.line + 1)
        if len(place) > MAX_NESTING:
            raise InputError(f"it is nested more than {MAX_NESTING} deep. Flatten it.", place[:1])
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError("this * refers to nothing. Put the formula in quotes.", place)
            value, items = self._anchors[event.anchor]
            self._count(items, place)
            return value
        if event.tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|seq|map)", event.tag):
            raise InputError("a study is plain data, and takes no YAML tags. Remove it.", place)
        before = self._items
        self._count(1, place)
        if isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event, place)
            self._count(len(event.value) // 8, place)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(events, place)
        else:
            value = self._mapping(events, place)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._items - before)
        return value

    def _scalar(self, event: Any, place: Place) -> str | None:
        if _UNREADABLE in event.value:
            raise InputError(
                f"line {event.start_mark.line + 1} has a character in an unknown encoding. "
                "Save the file as UTF-8.",
                place,
            )
        if event.style:
            return event.value
        if curly := _CURLY_QUOTED.fullmatch(event.value):
            return curly[1]
        return None if event.value in ("", "~", "null") else event.value

    def _follows_tight_comma(self, event: Any) -> bool:
        index = event.start_mark.index
        return re.fullmatch(r"\d,\d", self.text[max(0, index - 2) : index + 1]) is not None

    def _sequence(self, events: Iterator[Any], place: Place) -> list[Any]:
        items: list[Any] = []
        tight, spaced = False, False
        while not isinstance(event := next(events), yaml.SequenceEndEvent):
            items.append(self._node(event, events, (*place, len(items))))
            may_join = len(items) > 1 and _may_be_one_number(str(items[-2])[-40:], str(items[-1]))
            spaced |= len(items) > 1 and self.text[event.start_mark.index - 1] != ","
            tight |= may_join and self._follows_tight_comma(event)
            if tight and (spaced or re.match(r"0\d", str(items[-1]))):
                raise InputError(DECIMAL_COMMA, place)
        if len(items) == 2 and tight and re.fullmatch(r"\d+(\s*[^\d.^].*)?", str(items[1])):
            self.tight_pairs.append(place)
        return items

    def _mapping(self, events: Iterator[Any], place: Place) -> dict[str, Any]:
        result: dict[str, Any] = {}
        event: Any
        while not isinstance(event := next(events), yaml.MappingEndEvent):
            line = event.start_mark.line + 1
            if not isinstance(event, yaml.ScalarEvent):
                raise InputError(f"the key on line {line} is no name.", place)
            if self._follows_tight_comma(event):
                raise InputError(DECIMAL_COMMA, (*place, *list(result)[-1:]))
            key = self._scalar(event, place) or event.value
            earlier = self.lines.get(_folded((*place, key)))
            self.lines[_folded((*place, key))] = line
            if key in result:
                raise InputError(
                    f"{quoted(key)} is given twice, first on line {earlier}. Keep one.",
                    (*place, key),
                )
            result[key] = self._node(next(events), events, (*place, key))
        return result


def _may_be_one_number(left: str, right: str) -> bool:
    """Whether a comma between the two could be a decimal one, as in 0,5 but not in 1/8,1/16."""
    ends_in_whole_number = re.search(r"(?<![.\w])\d+$", left) and not re.match(r"\d+\.", right)
    both_have = (
        all(re.fullmatch(rf"-?[\d.]+ ?{sign} ?-?\d+", side) for side in (left, right[:40]))
        for sign in ("/", r"(\^|\*\*)")
    )
    ends_in_exponent = re.search(r"\d[eE][-+]\d+$", left)
    return bool(ends_in_whole_number and not ends_in_exponent and not any(both_have))


def _folded(place: Place) -> Place:
    return tuple(plain(key).lower() if isinstance(key, str) else key for key in place)
