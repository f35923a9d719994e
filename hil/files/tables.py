"""Reading tables as spreadsheets save them, and writing CSV that spreadsheets cannot run."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from hil.errors import InputError
from hil.files.text import read_text
from hil.limits import MAX_TABLE_BYTES

_TITLE_LINES = 50
# A spreadsheet's #N/A or #DIV/0! is a damaged row, not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def column_key(name: str) -> str:
    """`Gain (dB)` and `gain_db` name the same column."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]
    delimiter: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: str) -> float:
        text = self.cells[column]
        plain = text.replace("\N{MINUS SIGN}", "-")
        if self.delimiter == "," and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", plain):
            raise self.error(
                f"in {column}, the comma of {text!r} may mark decimals or thousands. "
                "Write a decimal point, and no separator."
            )
        plain = plain.replace(",", ".")
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise self.error(f"{column} is {text!r}. Write a plain, finite number, with no unit.")
        return float(plain)

    def integer(self, column: str, low: int, high: int) -> int:
        value = self.number(column)
        if not (value.is_integer() and low <= value <= high):
            raise self.error(
                f"{column} is {self.cells[column]!r}. Write a whole number from {low} to {high}."
            )
        return int(value)

    def choice(self, column: str, options: Sequence[str]) -> str:
        if self.cells[column].lower() not in options:
            raise self.error(f"{column} is {self.cells[column]!r}. Write {' or '.join(options)}.")
        return self.cells[column].lower()


@dataclass(frozen=True)
class Table:
    """`headings` maps each column's key to its name as the file spells it."""

    headings: dict[str, str]
    rows: list[Row]


def read_columns(path: Path, what: str, columns: Sequence[str]) -> list[Row]:
    """The rows of a table that must hold these columns, in any order."""
    wanted = f"the columns {', '.join(columns)}"
    return read_table(path, what, set(columns).issubset, wanted).rows


def read_table(path: Path, what: str, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """Read from the first line whose column keys satisfy `is_header`; `wanted` describes it."""
    lines = read_text(path, what, MAX_TABLE_BYTES).split("\n")
    try:
        for start, line in enumerate(lines[:_TITLE_LINES]):
            for delimiter in sorted(",;\t|", key=line.count, reverse=True):
                names = next(_split([line], delimiter), (0, []))[1]
                if len(names) > 1 and is_header([column_key(name) for name in names]):
                    return _table(path, names, lines[start + 1 :], start + 1, delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table: {error}. Save it again as CSV.") from error
    raise InputError(f"{path} has no header line with {wanted}. Add one to the {what}.")


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _table(path: Path, names: list[str], body: list[str], offset: int, delimiter: str) -> Table:
    keys = [column_key(name) for name in names]
    for key in filter(None, keys):
        if keys.count(key) > 1:
            raise InputError(f"{path}, line {offset}: two columns are named {key}. Rename one.")
    rows = []
    for line, cells in _split(body, delimiter):
        if not any(cells) or _COMMENT.match(cells[0]) or cells == names:
            continue
        padded = cells + [""] * (len(keys) - len(cells))
        row = Row(path, offset + line, dict(zip(keys, padded, strict=False)), delimiter)
        if any(cells[len(keys) :]):
            raise row.error(
                f"there are {len(cells)} cells under {len(keys)} headings. "
                "If the numbers have decimal commas, separate the cells with semicolons."
            )
        rows.append(row)
    return Table({key: name for key, name in zip(keys, names, strict=True) if key}, rows)


def write_rows(file: TextIO, rows: Iterable[Sequence[object]]) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(_inert, row) for row in rows)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    write_rows(text, [header])
    write_rows(text, rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{cell}"
    return cell
