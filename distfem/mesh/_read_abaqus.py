"""Abaqus input files with one block of nodes. What meshio would misread is refused."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distfem._errors import MeshError
from distfem.mesh._contents import Contents
from distfem.mesh._meshio import complete_sets, load, to_contents
from distfem.mesh._text import decode, read_unmarked, staged, unix_lines

# These make or move nodes and elements, and meshio skips or mishandles them.
_UNREAD = {"INCLUDE", "IMPORT", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_ADVICE = "Export one flat part without instances, or convert the mesh to Gmsh's format."


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    data: str


def read_abaqus(path: Path) -> Contents:
    # meshio takes a comment for the end of a table.
    text = re.sub(r"(?m)^\*\*.*\n?", "", decode(unix_lines(read_unmarked(path))))
    cards = [_card(part) for part in ("\n" + text).split("\n*")[1:]]
    _check_supported(cards)
    with staged(text.encode()) as copy:
        raw = load(copy, "abaqus", _ADVICE)

    block_sets = [card.options.get("ELSET", "") for card in cards if card.keyword == "ELEMENT"]
    whole_blocks = {
        name: [
            np.arange(len(block) * (own.upper() == name.upper()))
            for block, own in zip(raw.cells, block_sets, strict=True)
        ]
        for name in block_sets
        if name and not any(c.keyword == "ELSET" and c.options.get("ELSET", "").upper() == name.upper() for c in cards)
    }
    element_sets = whole_blocks | complete_sets(raw, _plain_sets(cards, "ELSET") & raw.cell_sets.keys())
    node_sets = {name: raw.point_sets[name] for name in _plain_sets(cards, "NSET") & raw.point_sets.keys()}
    contents = to_contents(raw, dict(sorted(element_sets.items())), dict(sorted(node_sets.items())))
    if "line3" in contents.elements:  # Abaqus lists the middle node second
        contents.elements["line3"] = contents.elements["line3"][:, [0, 2, 1]]
    return contents


def _card(text: str) -> _Card:
    line, _, data = text.partition("\n")
    keyword, *options = line.split(",")
    pairs = (option.partition("=") for option in options)
    return _Card(keyword.strip().upper(), {key.strip().upper(): value.strip() for key, _, value in pairs}, data.strip())


def _check_supported(cards: list[_Card]) -> None:
    counts = Counter(card.keyword for card in cards)
    faults = [f"*{keyword}" for keyword in sorted(_UNREAD & counts.keys())]
    faults += [f"several *{keyword} sections" for keyword in ("PART", "INSTANCE", "NODE") if counts[keyword] > 1]
    for keyword, options, data in cards:
        if keyword in ("INSTANCE", "SYSTEM") and data:
            faults.append(f"a placement by *{keyword}")
        if keyword in ("NODE", "ELEMENT") and ("INPUT" in options or options.get("SYSTEM", "R").upper() != "R"):
            faults.append(f"*{keyword} with INPUT or SYSTEM")
    if faults:
        raise MeshError(f"It uses {' and '.join(dict.fromkeys(faults))}, which distfem does not read. {_ADVICE}")


def _plain_sets(cards: list[_Card], keyword: str) -> set[str]:
    """The sets that meshio reads in full: those defined once, by numbers. A partial region would be worse than none."""
    mentions = Counter(c.options.get(keyword, "").upper() for c in cards if c.keyword in (keyword, "NODE", "ELEMENT"))
    return {
        card.options[keyword]
        for card in cards
        if card.keyword == keyword
        and card.options.keys() & {"NSET", "ELSET"} == {keyword}
        and mentions[card.options[keyword].upper()] == 1
        and re.fullmatch(r"[\d\s,]+", card.data)
    }
