"""Reading a known table from a file that may have been through a spreadsheet."""

from __future__ import annotations

import csv
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from mtclm_stats.exceptions import DataError, listing
from mtclm_stats.limits import MAX_FILE_BYTES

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
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null")
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_TITLE_LINES = 50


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


def _limited(file: IO[bytes] | gzip.GzipFile, path: Path) -> bytes:
    content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise DataError(f"{path} holds more than {MAX_FILE_BYTES:,} bytes, so it is not this data set.")
    return content


def _unpack(path: Path) -> bytes:
    """The table's bytes; the file's own signature, not its name, says how it is packed."""
    with path.open("rb") as file:
        signature = file.read(4)
        file.seek(0)
        try:
            if signature[:2] == b"\x1f\x8b":
                return _limited(gzip.GzipFile(fileobj=file), path)
            if signature == b"PK\x03\x04":
                return _from_zip(zipfile.ZipFile(file), path)
        except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise DataError(f"{path} is a truncated or damaged archive ({error}). Download it again.") from None
        if signature == b"\xd0\xcf\x11\xe0":
            raise DataError(f"{path} is an Excel workbook. Save the sheet as CSV.")
        return _limited(file, path)


def _from_zip(archive: zipfile.ZipFile, path: Path) -> bytes:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise DataError(f"{path} is a spreadsheet workbook. Save the sheet as CSV.")
    # A download may pack a short documentation table beside the data.
    tables = [name for name in names if not re.search("documentation|readme|licen[cs]e", name, re.IGNORECASE)]
    if len(tables) != 1:
        raise DataError(f"{path} holds {listing(names) or 'nothing'}; unpack it and pass the data file.")
    return _limited(archive.open(tables[0]), path)


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    from charset_normalizer import from_bytes

    try:
        if encoding is not None:
            return content.decode(encoding).lstrip("\ufeff")
        if (text := from_bytes(content, cp_isolation=_ENCODINGS, threshold=1.0).best()) is not None:
            return str(text)
    except (UnicodeError, LookupError):
        pass
    encodings = listing([encoding] if encoding else _ENCODINGS)
    raise DataError(f"{path} is not text in {encodings}. Pass its encoding=, or save it as UTF-8.")


def key(name: str) -> str:
    """A header or label, without its case and with spaces as underscores."""
    return "_".join(name.casefold().split())


def _cell_value(cell: str, mark: str) -> float:
    """NaN for a missing cell, and infinity for one that is no number."""
    value = read_number(cell, mark)
    if value is None:
        return np.nan if cell.casefold() in _MISSING else np.inf
    return value


class TextTable:
    """A table's cells as text, under lower-case headers and indexed by their line in the file."""

    def __init__(self, path: Path, required: tuple[str, ...], encoding: str | None) -> None:
        self.path = path
        lines = io.StringIO(_decode(_unpack(path), path, encoding), newline=None).readlines()
        start, self._separator = self._find_header(lines, required)
        reader = csv.reader(lines[start:], delimiter=self._separator, skipinitialspace=self._separator != "\t")
        try:
            header = [key(name) for name in next(reader)]
            rows = {}
            for cells in reader:
                rows[start + reader.line_num] = [cell.strip() for cell in cells]
        except csv.Error as error:
            raise DataError(f"{path}, line {start + reader.line_num}: {error}. Check its quotes.") from None
        rows = {line: row for line, row in rows.items() if any(row) and [key(cell) for cell in row] != header}
        named = [j for j, name in enumerate(header) if name]
        for line, row in rows.items():
            if len(row) <= named[-1] or any(row[len(header) :]):
                raise DataError(
                    f"{path}, line {line}, has {len(row)} cells where the header has {len(header)}: it is cut short, "
                    "a footer, or has an unquoted separator. Correct or remove that line."
                )
        if not rows:
            raise DataError(f"{path} has a header but no rows.")
        table = [[row[j] for j in named] for row in rows.values()]
        self.cells = pd.DataFrame(table, list(rows), [header[j] for j in named], dtype=object)
        if not self.cells.columns.is_unique:
            raise DataError(
                f"{path} repeats the column {listing(self.cells.columns[self.cells.columns.duplicated()])}."
            )

    def _find_header(self, lines: list[str], required: tuple[str, ...]) -> tuple[int, str]:
        lacking = list(required)
        for number, line in enumerate(lines[:_TITLE_LINES]):
            for separator in ",;\t|":
                names = {key(cell.strip().strip('"')) for cell in line.split(separator)}
                absent = [name for name in required if key(name) not in names]
                if not absent:
                    return number, separator
                lacking = min(lacking, absent, key=len)
        raise DataError(f"{self.path} has no header line with the column {listing(lacking)}. Is it the right file?")

    def text(self, column: str) -> pd.Series:
        """A column with NaN for its missing cells."""
        values = self.cells[key(column)]
        return values.mask(values.str.casefold().isin(_MISSING))

    def refuse(self, column: str, bad: pd.Series, expected: str) -> None:
        if bad.any():
            line = bad.idxmax()
            raise DataError(
                f"{self.path}, line {line}: column {column!r} has {self.cells.loc[line, key(column)]!r}, but should "
                f"hold {expected}. Correct that cell."
            )

    def numbers(self, columns: list[str], *, whole: tuple[str, ...] = ()) -> pd.DataFrame:
        """Columns as floats, with one decimal mark for all of them. Those in `whole` have no decimals."""
        cells = {column: list(map(tidy, self.cells[key(column)])) for column in columns}
        mark = decimal_mark(chain.from_iterable(cells.values()))
        if mark is None and self._separator == ",":
            mark = "."
        every_cell = chain.from_iterable(cells.values())
        unclear = set(filter(is_ambiguous, every_cell)) if mark is None else doubtful(every_cell, mark)
        values = {}
        for column, texts in cells.items():
            if unclear and (mark is None or column not in whole):
                expected = "a number with one reading: its mark could be a decimal mark or a thousands separator"
                self.refuse(column, pd.Series(texts, self.cells.index).isin(unclear), expected)
            values[column] = np.array([_cell_value(cell, mark or ".") for cell in texts])
            if np.isinf(values[column]).any():
                expected = f"a finite number, with {mark or '.'!r} as its decimal mark like the others"
                self.refuse(column, pd.Series(np.isinf(values[column]), self.cells.index), expected)
        return pd.DataFrame(values, self.cells.index)

    def coded(self, column: str, meanings: dict[str, object]) -> pd.Series:
        """A column of known labels, in any case, as their meanings."""
        values = self.text(column)
        coded = values.str.casefold().map({label.casefold(): meaning for label, meaning in meanings.items()})
        self.refuse(column, values.notna() & coded.isna(), f"one of {listing(meanings, 12)}")
        return coded
