"""Reading tables as spreadsheets save them, and writing CSV that spreadsheets cannot run."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import TextIO

from hil.errors import InputError
from hil.files.text import read_text
from hil.limits import MAX_TABLE_BYTES

_TITLE_LINES = 50
# A spreadsheet's #N/A or #DIV/0! is a damaged row, not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|#+$)")
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.ASCII)
# Quotes that the csv module leaves: single or curly ones, and a spreadsheet's ="1" and '1.
_QUOTED = re.compile(r"=?[\"'\u2018\u201c\u201e]\s*(.*?)\s*[\"'\u2019\u201c\u201d]?")
_UNITS = {
    spelling: spellings.split()[0]
    for spellings in (
        "deg degree degrees degs ° º ˚",
        "rad radian radians",
        "v volt volts vdc",
        "mv millivolt millivolts",
        "linear lin",
        "binary bin",
        "hex hexadecimal",
        "decimal dec",
        *("db", "dbi", "dbm", "hz", "khz", "mhz", "ghz", "s", "ms", "us", "ns", "ps", "w", "mw"),
    )
    for spelling in spellings.split()
}


def column_key(name: str) -> str:
    """`Gain (dB)` and `gain_db` name the same column."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


def unit_of(text: str) -> str:
    """Our spelling of a unit such as `[dB]` or `°`, or nothing if it is not one."""
    return _UNITS.get(text.strip("()[] .").lower(), "")


@dataclass(frozen=True)
class Row:
    """`units` holds the unit of each column whose heading, or the row under it, gives one."""

    path: Path
    line: int
    cells: dict[str, str]
    delimiter: str
    units: dict[str, str] = field(default_factory=dict)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: str) -> float:
        """The cell may repeat its column's unit."""
        value, unit = self.quantity(column)
        if unit != (wanted := self.units.get(column, "")):
            raise self.error(
                f"{column} is {self.cells[column]!r}. "
                f"Write a number {f'in {wanted}' if wanted else 'with no unit'}."
            )
        return value

    def quantity(self, column: str) -> tuple[float, str]:
        """The number with its unit, which is the column's unless the cell gives another."""
        text = self.cells[column]
        found = _QUANTITY.fullmatch(text.replace("\N{MINUS SIGN}", "-"))
        value = float(found[1].replace(",", ".")) if found else math.nan
        if not found or not math.isfinite(value) or (found[2] and not unit_of(found[2])):
            raise self.error(f"{column} is {text!r}. Write a plain, finite number.")
        if self.delimiter == "," and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", found[1]):
            raise self.error(
                f"in {column}, the comma of {text!r} may mark decimals or thousands. "
                "Write a decimal point, and no separator."
            )
        return value, unit_of(found[2]) if found[2] else self.units.get(column, "")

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
                if len(names) < 2:
                    continue
                units = _units_row(lines[start + 1 : start + 4], delimiter)
                joined = [_with_unit(*pair) for pair in zip_longest(names, units, fillvalue="")]
                for headings in (names, joined):
                    if is_header([column_key(name) for name in headings]):
                        rows = _split(lines[start + 1 :], delimiter)
                        body = ((n, cells) for n, cells in rows if cells not in (names, units))
                        return _table(path, start + 1, headings, units, body, delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table: {error}. Save it again as CSV.") from error
    raise InputError(f"{path} has no header line with {wanted}. Add one to the {what}.")


def _split(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [_unquoted(cell.strip()) for cell in cells]


def _unquoted(cell: str) -> str:
    quoted = _QUOTED.fullmatch(cell) if len(cell) < 100 else None
    return quoted[1] if quoted else cell


def _units_row(lines: list[str], delimiter: str) -> list[str]:
    """The first of these rows, if it holds units, or dashes for none, and no number."""
    cells = next((cells for _, cells in _split(lines, delimiter) if any(cells)), [])
    has_number = any(_QUANTITY.match(cell) for cell in cells)
    only_dashes = not any(cell.strip("-()[] ") for cell in cells)
    return cells if only_dashes or (any(map(unit_of, cells)) and not has_number) else []


def _own_unit(name: str) -> str:
    """The unit with which a heading ends, as in `phase_deg` or `Phase (°)`."""
    words = re.findall(r"[^\W_]+|°", re.sub(r"(?i)\d[\s_]*[kmg]?hz", "", name))  # "at 28 GHz"
    return unit_of(words[-1]) if len(words) > 1 else ""


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit_of(unit)})" if name and unit_of(unit) and not _own_unit(name) else name


def _table(
    path: Path,
    offset: int,
    names: list[str],
    units_row: list[str],
    body: Iterable[tuple[int, list[str]]],
    delimiter: str,
) -> Table:
    keys = [column_key(name) for name in names]
    units = {}
    for key, name, under in zip(keys, names, units_row + [""] * len(keys), strict=False):
        if key and keys.count(key) > 1:
            raise InputError(f"{path}, line {offset}: two columns are named {key}. Rename one.")
        # An unknown unit is kept as it is written, so that it is not taken for a known one.
        stated = unit_of(under) or column_key(under).replace("_", " ")
        units[key] = _own_unit(name) or stated
        if stated not in ("", units[key]):
            raise InputError(
                f'{path}, line {offset}: "{name}" has the unit {under} under it. Make them agree.'
            )
    rows = []
    for line, cells in body:
        if not any(cells) or _COMMENT.match(cells[0]):
            continue
        padded = cells + [""] * (len(keys) - len(cells))
        row = Row(path, offset + line, dict(zip(keys, padded, strict=False)), delimiter, units)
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
