"""Numbers as spreadsheets write them: with either decimal mark, and perhaps with their digits grouped."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

_SAMPLE = 10_000  # Cells that are asked for the decimal mark.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 and 1.234 have two readings each.
_OTHER_MARK = {".": ",", ",": "."}
# Groups of three, or the Indian twos before a last three, with one separator throughout.
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9](?:\d{{0,2}}(?P<thousands>[{other} '’])(?:\d{{3}}(?P=thousands))*|\d?{re.escape(other)}"
        rf"(?:\d\d{re.escape(other)})+)\d{{3}}(?:[{mark}]\d*)?"
    )
    for mark, other in _OTHER_MARK.items()
}


def tidy(cell: str) -> str:
    """Full-width digits, no-break spaces and the minus sign as their plain forms."""
    if cell.isascii():
        return cell
    # Only wide forms and spaces: normalising everything would read 10² as 102.
    plain = (unicodedata.normalize("NFKC", char) if char.isspace() or "！" <= char <= "～" else char for char in cell)
    return "".join(plain).replace("−", "-")


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if it is then no number."""
    if _OTHER_MARK[mark] not in cell and "_" not in cell:
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(rf"[^-\d{mark}]", "", cell).replace(mark, "."))
    return None


def is_ambiguous(cell: str) -> bool:
    return _AMBIGUOUS.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark under which more of the cells with one reading are numbers; None if no cell tells."""
    telling = list(islice((cell for cell in cells if ("." in cell or "," in cell) and not is_ambiguous(cell)), _SAMPLE))
    points, commas = (sum(read_number(cell, mark) is not None for cell in telling) for mark in ".,")
    if not points and not commas:
        return None
    return "," if commas > points else "."


def doubtful(cells: Iterable[str], mark: str) -> set[str]:
    """The cells whose separator could be a mistyped decimal mark, as no other cell groups its digits so."""
    separated = {cell for cell in cells if _OTHER_MARK[mark] in cell}
    ambiguous = set(filter(is_ambiguous, separated))
    if any(read_number(cell, mark) is not None for cell in separated - ambiguous):
        return set()
    return ambiguous
