"""Reads TOML, and words the mistakes in its syntax."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pgd_fenicsx.cases.text import open_text, quoted
from pgd_fenicsx.errors import ProblemError

_SLIPS = {
    "[“”‘’]": "Use straight quotes.",
    r"\\": "Write a path with / or in single quotes.",
    r"= *-?\d+,\d+ *$": "Write decimals with a point.",
    r"[ \[=,]-?\.\d|\d\.([ \],]|$)": "Write a digit on each side of a decimal point.",
    r"= *[\d.]+ *[^\W\deE_]": "Write numbers without units.",
    r"= *[^\W\d_]\w* *$": "Put names in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, however it was saved."""
    text = open_text(path).read().replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ProblemError(
            f"{path}: this is not valid TOML: {error}.{_fault(text, error)}"
        ) from None


def _fault(text: str, error: Exception) -> str:
    """The line that a syntax error points at, with advice for the slips of ordinary typing."""
    place = re.search(r"at line (\d+),", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else text.rpartition("\n")[2]
    content = line.partition("#")[0]
    advice = next((words for slip, words in _SLIPS.items() if re.search(slip, content)), "")
    return f" The line is {quoted(line)}. {advice}".rstrip() if line else ""
