"""TOML as editors save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

import distfem as df

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST = 2**24
_HINTS = {
    r"[\udc80-\udcff]": "The line is in another encoding. Save the file as UTF-8.",
    r"[\u201c\u201d\u201e\u2018\u2019]": 'Use straight quotes: "name".',
    r"[\u00a0\u200b\u202f\ufeff]": "The line has an invisible character, such as a no-break space. Type it again.",
    r"\\": "Write paths with / in place of \\.",
    r"=\s*[-+]?\d+,\d|[=,\[]\s*[-+]?(\.\d|\d+\.(?!\d))": "Write numbers as 0.3, 1.0 or 2e5.",
    r"=\s*(?!true|false)[A-Za-z]": 'Text needs quotes, as in region = "wall", and a number cannot be a formula.',
}


def read_toml(path: Path) -> dict[str, Any]:
    """Bytes that are not UTF-8 do no harm in a comment. Elsewhere they come back as surrogates."""
    if not path.is_file():
        raise df.ModelError(f"There is no case file {path}. Make one with `distfem new MESH > case.toml`.")
    with path.open("rb") as file:
        data = file.read(_LARGEST + 1)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8-sig", "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or len(data) > _LARGEST:
        raise df.ModelError(f"{path} is not a case file in a known encoding. Save the case as UTF-8 text.")
    text = re.sub(r"\r+\n|\r", "\n", text).removesuffix("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise df.ModelError(f"{path} is not valid TOML: {error}.{_culprit(text, str(error))}") from None


def _culprit(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2])[:200]
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
    return "\n".join(["", "  " + "".join(each if each.isprintable() else "?" for each in line), *hints[:1]])


def quoted(text: str) -> str:
    """As a TOML string, which is safe in a comment too."""
    return '"' + "".join(map(_escaped, text)) + '"'


def _escaped(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    return character if character.isprintable() else f"\\U{ord(character):08X}"
