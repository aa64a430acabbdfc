"""Read a results file, as written or as a spreadsheet has saved it again."""

import csv
import dataclasses
import io
import itertools
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import webencodings

from jaxcg.bench import _cells as cells
from jaxcg.bench._run import (
    COLUMNS,
    COLUMNS_OF_FORMAT_1,
    FILE_NAME,
    FORMAT,
    HASH_LENGTH,
    Run,
    describe,
    identity,
)

_REQUIRED = [f.name for f in dataclasses.fields(Run) if f.default is dataclasses.MISSING]
_REALS = [column for column, kind in COLUMNS.items() if kind in (float, float | None)]
_MAY_BE_BLANK = [f.name for f in dataclasses.fields(Run) if f.default is None]


class _Row(NamedTuple):
    line: int
    cells: list[str]
    header: list[str]


def load(path: str | os.PathLike[str]) -> list[Run]:
    """Read the runs in a results file.

    The file may have been through a spreadsheet: other delimiters, decimal commas, a byte-order
    mark, a title, blank rows, and added or reordered columns are all understood. What an older
    format did not record is `None`.

    Args:
        path: The file, or the folder that holds `results.csv`.

    Raises:
        ValueError: If it is not a results file, or a cell cannot be read. The message names the
            line and the column.
    """
    path = Path(path).expanduser()
    runs = read_runs(path / FILE_NAME if path.is_dir() else path)
    if len({run.settings for run in runs}) > 1:
        warnings.warn(f"The runs in {path} were not all made with the same settings.", stacklevel=2)
    elif len({(run.rule, run.rule_hash) for run in runs}) > len({run.rule for run in runs}):
        warnings.warn(f"{path} holds runs of two versions of one rule.", stacklevel=2)
    elif len({run.seed for run in runs if run.start}) > 1:
        warnings.warn(f"The starts in {path} were not all drawn from one seed.", stacklevel=2)
    return runs


def read_runs(path: Path) -> list[Run]:
    try:
        text = _decode(path.read_bytes())
        rows = _split(text)
        if rows and not text.endswith(("\n", "\r")) and _is_cut_short(rows[-1]):
            warnings.warn(f"Skipped the unfinished line {rows.pop().line} of {path}.", stacklevel=3)
        return _parse(rows)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook. Save it as CSV.")
    try:
        # An incremental decoder tolerates a last character that an interruption cut in two.
        return webencodings.IncrementalDecoder("utf-8", errors="strict").decode(data)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text. Save the file as CSV in UTF-8.") from None


def _split(text: str) -> list[_Row]:
    """The rows under the header, by whichever delimiter gives a header."""
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        lines = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        if header := next(filter(None, (_as_header(row) for _, row in lines)), None):
            return list(_under(header, lines))
    raise ValueError(
        f"no line names the columns of a results file: {', '.join(_REQUIRED)}. "
        "If it has them, save it as CSV in UTF-8."
    )


def _under(header: list[str], lines: Iterable[tuple[int, list[str]]]) -> Iterator[_Row]:
    for line, row in lines:
        if later := _as_header(row):  # files were joined end to end, perhaps of two formats
            header = later
        elif any(row):
            yield _Row(line, row, header)


def _as_header(row: list[str]) -> list[str] | None:
    names = [re.sub(r"[\s-]+", "_", cell.lower().lstrip("\ufeff")) for cell in row]
    if len(COLUMNS.keys() & names) < 3:
        return None
    _check_header(names)
    return names


def _check_header(header: list[str]) -> None:
    if missing := [column for column in _REQUIRED if column not in header]:
        raise ValueError(f"it has no column named {' or '.join(missing)}.")
    if repeated := [column for column in COLUMNS if header.count(column) > 1]:
        raise ValueError(f"it has two columns named {repeated[0]}.")


def _is_cut_short(row: _Row) -> bool:
    """Whether writing stopped inside this row, whose last cell is the format or a whole hash."""
    for columns, last_length in (list(COLUMNS), 1), (COLUMNS_OF_FORMAT_1, HASH_LENGTH):
        if row.header == columns:
            return len(row.cells) < len(columns) or len(row.cells[-1]) < last_length
    return False


def _parse(rows: list[_Row]) -> list[Run]:
    records = {row.line: _record(row) for row in rows}
    marks = _decimal_marks(list(records.values()))
    runs, lines = [], {}
    for line, record in records.items():
        written_as = record.pop("format", "1")
        run = Run(**{key: _value(line, key, cell, marks[key]) for key, cell in record.items()})
        if (version := _value(line, "format", written_as, marks["format"])) > FORMAT:
            raise ValueError(f"line {line} is in format {version}, which needs a later jaxcg.")
        if (first := lines.setdefault(identity(run), line)) != line:
            raise ValueError(
                f"lines {first} and {line} are both {describe(*identity(run))}. "
                "Delete one, or rename its rule."
            )
        runs.append(run)
    return runs


def _decimal_marks(records: list[dict[str, str]]) -> dict[str, str]:
    """The mark of the whole file, unless its columns disagree. Then each has its own."""
    reals = {key: [row.get(key, "") for row in records] for key in _REALS}
    usual = cells.decimal_mark(itertools.chain(*reals.values()), ".")
    marks = dict.fromkeys(COLUMNS, usual)
    if any(cells.decimal_mark(column, usual) != usual for column in reals.values()):
        # Only some columns were restyled, so the others cannot make thousands of 1,574 seconds.
        for key, column in reals.items():
            has_comma = any("," in cell for cell in column)
            marks[key] = cells.decimal_mark(column, "," if has_comma else ".")
    return marks


def _record(row: _Row) -> dict[str, str]:
    record = dict(zip(row.header, row.cells, strict=False))
    if any(row.cells[len(row.header) :]) or any(column not in record for column in _REQUIRED):
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, and the header {len(row.header)}."
        )
    # In format 1 a later column's name can only be a user's own, such as the time of a "start".
    is_later = any(record.get(column) for column in ("format", "uphill", "not_finite"))
    known = COLUMNS if is_later else COLUMNS_OF_FORMAT_1
    return {column: record[column] for column in known if column in record}


def _value(line: int, column: str, cell: str, mark: str) -> Any:
    kind = COLUMNS[column]
    try:
        if kind is str:
            if not cell and column in ("rule", "problem"):
                raise ValueError("a name")
            if "\0" in cell:
                raise ValueError("text")
            return cells.read_text(cell)
        if column in _MAY_BE_BLANK and cell in ("", "NA", "NaN"):  # as R and MATLAB save a blank
            return None
        if kind is bool:
            return cells.read_truth(cell, mark)
        value = (cells.read_number if column in _REALS else cells.read_count)(cell, mark)
        if column == "seconds" and not 0 <= value < math.inf:
            raise ValueError("a time")
        return value
    except ValueError as wanted:
        raise ValueError(f"on line {line}, {column} should be {wanted}, not {cell!r}.") from None
