"""Typed reading of TOML tables. Faults are collected, so that one message lists them all."""

import difflib
import math
import re
import reprlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

REQUIRED: Any = object()


def nearest(word: str, names: Collection[str]) -> str:
    """A sentence that offers the valid names, the most alike first."""
    ranked = sorted(names, key=lambda name: -difflib.SequenceMatcher(None, word.lower(), name.lower()).ratio())
    if not ranked:
        return "There are none."
    listed = ", ".join(map(repr, ranked[:20])) + ", ..." * (len(ranked) > 20)
    is_close = difflib.get_close_matches(word.lower(), [ranked[0].lower()])
    return f"Did you mean {ranked[0]!r}? " * bool(is_close) + f"Choose from {listed}."


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def are_numbers(value: Any, count: int | None = None) -> bool:
    return isinstance(value, list) and all(map(is_number, value)) and count in (None, len(value))


class Table:
    """A faulty entry is noted and read as None. The keys that were asked for are the valid ones."""

    def __init__(self, entries: dict[str, Any], place: str = "", faults: list[str] | None = None) -> None:
        self.entries, self._place = entries, place
        self.faults = [] if faults is None else faults
        self._asked: list[str] = []
        self._children: list[Table] = []

    def fault(self, text: str) -> None:
        self.faults.append(f"{self._place}: {text}" if self._place else text)

    def take(self, key: str, is_valid: Any, expected: str, default: Any = REQUIRED) -> Any:
        self._asked.append(key)
        if key not in self.entries:
            return self.fault(f"`{key}` is missing. Give {expected}.") if default is REQUIRED else default
        value = self.entries[key]
        if not is_valid(value):
            return self.fault(f"`{key}` must be {expected}, not {reprlib.repr(value)}.")
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str) and re.search("[\ud800-\udfff]", text):
                return self.fault(f"`{key}` is not UTF-8: {text!a}. Save the file as UTF-8.")
        return value

    def number(self, key: str, default: Any = REQUIRED, above: float = -math.inf, below: float = math.inf) -> Any:
        limits = [f"{word} {limit:g}" for word, limit in (("above", above), ("below", below)) if math.isfinite(limit)]
        expected = f"a number {' and '.join(limits)}".strip()
        value = self.take(key, lambda value: is_number(value) and above < value < below, expected, default)
        return None if value is None else float(value)

    def not_negative(self, key: str) -> Any:
        value = self.take(key, lambda value: is_number(value) and value >= 0, "a number of at least 0", 0)
        return None if value is None else float(value)

    def count(self, key: str, default: Any, least: int = 1) -> Any:
        expected = f"a whole number from {least} to 1000000"
        return self.take(key, lambda value: type(value) is int and least <= value <= 10**6, expected, default)

    def vector(self, key: str, size: int | None) -> Any:
        expected = f"a list of {size or 'some'} numbers, one for each axis"
        value = self.take(key, lambda value: are_numbers(value, size), expected)
        return None if value is None else [float(each) for each in value]

    def text(self, key: str, default: Any = REQUIRED) -> Any:
        return self.take(key, lambda value: isinstance(value, str) and value.strip(), "text in quotes", default)

    def path(self, key: str, beside: Path, default: Any = REQUIRED) -> Any:
        text = self.text(key, default)
        if text is not None and re.search("[\0-\x1f]", text):
            return self.fault(f"`{key}` has a control character: {text!r}. Write paths with / in place of \\.")
        try:
            return None if text is None else beside.parent / Path(text).expanduser()
        except RuntimeError:
            return self.fault(f"`{key}` names the home folder of an unknown user: {text!r}.")

    def choice(self, key: str, choices: Collection[str], default: Any = REQUIRED) -> Any:
        value = self.take(key, lambda value: isinstance(value, str), f"one of {', '.join(map(repr, choices))}", default)
        if value is None or value in choices:
            return value
        return self.fault(f"there is no {key} {value!r}. {nearest(value, choices)}")

    def table(self, key: str) -> "Table":
        entries = self.take(key, lambda value: isinstance(value, dict), f"a table that starts with [{key}]", {})
        return self._child(entries or {}, f"[{key}]")

    def tables(self, key: str) -> list["Table"]:
        def is_valid(value: Any) -> bool:
            return isinstance(value, list) and all(isinstance(each, dict) for each in value)

        listed = self.take(key, is_valid, f"tables that each start with [[{key}]], in double brackets", [])
        return [self._child(each, f"[[{key}]] {number}") for number, each in enumerate(listed or [], 1)]

    def _child(self, entries: dict[str, Any], place: str) -> "Table":
        self._children.append(Table(entries, place, self.faults))
        return self._children[-1]

    def excuse(self, keys: Collection[str]) -> None:
        """Keys that cannot be judged, or have been judged otherwise."""
        self.entries = {key: value for key, value in self.entries.items() if key not in keys}

    def note_unknown_keys(self) -> None:
        for key in self.entries:
            if key not in self._asked:
                self.fault(f"there is no key {key!r}. {nearest(key, dict.fromkeys(self._asked))}")
        for child in self._children:
            child.note_unknown_keys()
