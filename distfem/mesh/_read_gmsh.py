"""Gmsh's MSH 2.2 and 4.1 formats, with their named physical groups."""

import re
from pathlib import Path

import meshio
import numpy as np

from distfem._errors import MeshError
from distfem.mesh._contents import Contents
from distfem.mesh._meshio import load, to_contents
from distfem.mesh._rows import first_equal_row
from distfem.mesh._text import decode, read_unmarked, staged, unix_lines

Group = tuple[int, int]  # dimension and tag

_NODES_OF_TYPE = {1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 6: 6, 8: 3, 9: 6, 10: 9, 11: 10, 12: 27, 15: 1, 16: 8, 17: 20}


def read_gmsh(path: Path) -> Contents:
    data = read_unmarked(path).lstrip()
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s", data)
    if header is None:
        raise MeshError("It has no valid $MeshFormat section. A .msh file must be in Gmsh's format 2.2 or 4.1.")
    version, is_text = header[1].decode(), header[2] == b"0"
    if is_text:
        data = unix_lines(data)
    _check_supported(data, version, is_text)
    data, names = _replace_names(data)
    with staged(data) as copy:
        raw = load(copy, "gmsh", "Save it again from Gmsh, with Mesh.SaveAll and Mesh.SaveParametric off.")

    groups: dict[str, list[Group]] = {}
    for (dim, tag), name in names.items():
        groups.setdefault(name, []).append((dim, tag))
    sets = {name: [_rows(raw, block, own) for block in range(len(raw.cells))] for name, own in groups.items()}
    contents = to_contents(raw, sets, {})
    if version.startswith("2"):
        _merge_repeats(contents)
    return contents


def _check_supported(data: bytes, version: str, is_text: bool) -> None:
    if version != "4.1" and not version.startswith("2"):
        raise MeshError(f"It is in Gmsh's format {version}. Save it in format 4.1 or 2.2.")
    if b"$PartitionedEntities" in data:
        raise MeshError("It is partitioned. Save it without partitions; distfem makes its own.")
    start, end = data.find(b"$Elements"), data.find(b"$EndElements")
    if not 0 <= start < end:
        raise MeshError("It has no complete $Elements section: it is truncated or was never meshed. Save it again.")
    if data.find(b"$EndElements", end + 1) >= 0:
        raise MeshError("It has several $Elements sections. Open it in Gmsh and save it as one mesh.")
    if is_text:
        # meshio trusts the counts, and skips without a word whatever lies beyond them.
        counts, _, body = data[start + len(b"$Elements") : end].strip().partition(b"\n")
        claimed = sum(int(n) for n in counts.split()[:2] if n.isdigit())  # elements, and in 4.1 the block headers
        lines = body.count(b"\n") + bool(body)
        if claimed != lines and claimed != (lines := len(re.findall(rb"\S.*", body))):
            raise MeshError(f"Its $Elements section announces {claimed} lines but has {lines}. Save it again.")
        if version.startswith("2") and body:
            _check_line_lengths(body)


def _check_line_lengths(body: bytes) -> None:
    """meshio takes the last numbers of a line as the nodes, so it would read a tag in place of a missing node."""
    characters = np.frombuffer(b"\n" + body.strip(), dtype=np.uint8)
    blank = characters <= ord(" ")
    word_starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    line_starts = np.unique(np.searchsorted(word_starts, np.flatnonzero(characters == ord("\n"))))
    try:
        numbers = np.fromstring(body, dtype=np.int64, sep=" ")
        number, kind, n_tags = numbers[line_starts + np.arange(3)[:, None]]
    except (ValueError, IndexError):
        raise MeshError("Its $Elements section holds something other than rows of integers. Save it again.") from None
    n_nodes = np.diff(line_starts, append=len(numbers)) - 3 - n_tags
    for code, expected in _NODES_OF_TYPE.items():
        wrong = (kind == code) & (n_nodes != expected)
        if wrong.any():
            raise MeshError(
                f"Its element {number[wrong][0]} lists {n_nodes[wrong][0]} nodes where its type has {expected}."
            )


def _replace_names(data: bytes) -> tuple[bytes, dict[Group, str]]:
    """Take the groups' names out, and give meshio labels: it would keep only one of the groups that share a name."""
    start, end = data.find(b"$PhysicalNames"), data.find(b"$EndPhysicalNames")
    if not 0 <= start < end:
        return data, {}
    names = {}
    for line in filter(bytes.strip, data[start:end].splitlines()[2:]):
        entry = re.fullmatch(rb'\s*([0-3])\s+(\d+)\s+("?)(.*?)\3\s*', line)
        if entry is None:
            raise MeshError(f'Its $PhysicalNames line {decode(line)!r} must have the form: dimension tag "name".')
        names[int(entry[1]), int(entry[2])] = decode(entry[4])
    # An entity that a group lists in reverse carries the negative tag.
    lines = [f'{dim} {signed} "{dim}:{signed}"\n' for dim, tag in names for signed in (tag, -tag)]
    section = f"$PhysicalNames\n{len(lines)}\n{''.join(lines)}".encode()
    rest = data[:start] + data[end + len(b"$EndPhysicalNames") :]
    after_header = rest.find(b"$EndMeshFormat") + len(b"$EndMeshFormat")  # meshio needs the names before the elements
    return b"".join([rest[:after_header], b"\n", section, b"$EndPhysicalNames", rest[after_header:]]), names


def _rows(raw: meshio.Mesh, block: int, groups: list[Group]) -> np.ndarray:
    """The rows of one block that belong to any of the groups."""
    tags = [signed for dim, tag in groups if dim == raw.cells[block].dim for signed in (tag, -tag)]
    if not tags or "gmsh:physical" not in raw.cell_data:
        return np.empty(0, dtype=int)
    if raw.cell_sets:  # format 4.1, where gmsh:physical holds only an element's first group
        return np.concatenate([raw.cell_sets[f"{raw.cells[block].dim}:{tag}"][block] for tag in tags])
    return np.flatnonzero(np.isin(raw.cell_data["gmsh:physical"][block], tags))


def _merge_repeats(contents: Contents) -> None:
    """Format 2.2 writes an element once for each group that holds it."""
    for cell, rows in contents.elements.items():
        if rows.min() < 0:
            continue  # reported when the mesh is built
        first = first_equal_row(rows)
        kept = first == np.arange(len(rows))
        contents.elements[cell] = rows[kept]
        new_row = (np.cumsum(kept) - 1)[first]
        for members in contents.element_sets.values():
            members[cell] = new_row[members[cell]]
