"""The results file: as release 0.1 wrote it, and as spreadsheets save it again."""

import csv
import dataclasses
import io
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcg import bench
from jaxcg.bench import _writer

# Every later release must open this file. Never regenerate it.
RELEASED = Path(__file__).parents[1] / "data" / "results-0.1.csv"
TEXT = RELEASED.read_text(encoding="utf-8")
ROWS = list(csv.reader(io.StringIO(TEXT)))
ADDED = ["start", "seed", "worst_descent", "uphill", "not_finite", "format"]
FORMAT_2 = [ROWS[0] + ADDED, [*ROWS[1], "3", "7", "-0.875", "4", "0", "2"]]


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def restyled(change, *columns):
    def cell(column, text):
        return change(text) if column in columns else text

    return [ROWS[0], *([*map(cell, ROWS[0], row)] for row in ROWS[1:])]


def german(number):
    return f"{int(number):,}".replace(",", ".") if number.isdigit() else number.replace(".", ",")


def load(tmp_path, content):
    path = tmp_path / "results.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bench.load(tmp_path)


def test_the_released_file_opens():
    runs = bench.load(RELEASED)
    assert [(run.rule, run.problem, run.n, run.success) for run in runs] == [
        ("fr", "diagonal4", 1000, True),
        ("=β, damped", "diagonal4", 1000, True),
        ("fr", "power", 1000, False),
        ("=β, damped", "power", 1000, False),
    ]
    assert (runs[2].status, runs[2].nit) == ("max_iterations", 100)
    assert [str(run.grad_norm) for run in runs] == [row[11] for row in ROWS[1:]]


def test_the_released_file_migrates_whole_with_the_new_columns_unknown(tmp_path):
    path, runs = tmp_path / "results.csv", bench.load(RELEASED)
    path.write_text(TEXT, encoding="utf-8")
    with pytest.warns(UserWarning, match="kept in results-old1.csv"):
        _writer.prepare(path, runs)
    header, *rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8")))
    assert header == ROWS[0] + ADDED
    assert rows == [[*row, "0", "", "", "", "", "2"] for row in ROWS[1:]]
    assert bench.load(path) == runs
    assert "| fr | unknown | unknown | unknown | unknown | 102 |" in " ".join(
        bench.table(runs).split()
    )


@pytest.mark.parametrize("german_style", [False, True])
def test_format_2_opens_and_may_follow_format_1(tmp_path, german_style):
    rows = [*ROWS, *FORMAT_2]
    if german_style:
        rows = [[re.sub(r"^(-?\d+)\.", r"\1,", cell) for cell in row] for row in rows]
    *old, new = load(tmp_path, as_csv(rows, delimiter=";"))
    assert old == bench.load(RELEASED)
    assert new == dataclasses.replace(
        old[0], start=3, seed=7, worst_descent=-0.875, uphill=4, not_finite=0
    )


NUMBERS = "n", "seconds", "compile_seconds", "fun", "grad_norm"
SAVED_AGAIN = {
    "byte-order mark": as_csv(ROWS).encode("utf-8-sig"),
    "UTF-16 with tabs": as_csv(ROWS, delimiter="\t").encode("utf-16"),
    "big-endian UTF-16": ("\ufeff" + TEXT).encode("utf-16-be"),
    "decimal commas": as_csv(restyled(german, *NUMBERS), delimiter=";"),
    "quoted decimal commas": as_csv(restyled(german, *NUMBERS)),
    "commas in one column": as_csv(restyled(german, "seconds")),
    "no-break spaces": TEXT.replace(" ", "\N{NO-BREAK SPACE}"),
    "thousands": as_csv(restyled(lambda n: f"{int(n):,}", "n")),
    "scientific": as_csv(restyled(lambda n: f"{int(n):.2E}", "n")),
    "TRUE and FALSE": as_csv(restyled({"1": "TRUE", "0": "FALSE"}.get, "success")),
    "title and blank rows": "sep=,\nMy runs,,\n,,\n" + TEXT + ",,,\n\n",
    "columns moved and added": as_csv([["note", *reversed(row)] for row in ROWS]),
    "a column of one's own called start": as_csv(
        [[*ROWS[0], "start"], *([*row, "noon"] for row in ROWS[1:])]
    ),
    "blanks as R saves them": as_csv(
        [FORMAT_2[0], *([*row, 0, *4 * ["NA"], 2] for row in ROWS[1:])]
    ),
    "capitals": as_csv([[name.title().replace("_", " ") for name in ROWS[0]], *ROWS[1:]]),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.rstrip(),
    "two files joined": as_csv([*ROWS[:3], ROWS[0], *ROWS[3:]]),
}


@pytest.mark.parametrize("style", SAVED_AGAIN)
def test_a_file_saved_again_holds_the_same_runs(tmp_path, style):
    assert load(tmp_path, SAVED_AGAIN[style]) == bench.load(RELEASED)


@pytest.mark.parametrize("cell", ["1,574", "1.574"])
@pytest.mark.parametrize("with_commas", [["seconds"], ["seconds", "fun"], ["fun", "grad_norm"]])
def test_a_file_with_both_decimal_marks_makes_no_thousands_of_a_time(tmp_path, cell, with_commas):
    header, *rows = restyled(german, *with_commas)
    for row in rows:
        row[header.index("compile_seconds")] = cell
    runs = load(tmp_path, as_csv([header, *rows], delimiter=";"))
    assert [run.compile_seconds for run in runs] == 4 * [1.574]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no line names the columns"),
        (b"PK\x03\x04...", "it is a workbook"),
        (TEXT.replace("β", "é").encode("cp1252"), "line 3 is not UTF-8"),
        (as_csv(restyled(lambda name: name + "\0", "rule")), "on line 2, rule should be text"),
        (TEXT.encode("utf-32"), "CSV in UTF-8"),
        (as_csv([FORMAT_2[0], [*FORMAT_2[1][:-1], "3"]]), "format 3, which needs a later jaxcg"),
        (TEXT.replace("nfev", "evals"), "no column named nfev"),
        (TEXT.replace("settings", "nit"), "two columns named nit"),
        (as_csv([*ROWS, ROWS[1]]), "lines 2 and 6 are both fr on diagonal4"),
        (as_csv([ROWS[0], ROWS[1][:4], ROWS[2]]), "line 2 has 4 cells"),
        (as_csv(restyled(lambda _: "", "nit")), "on line 2, nit should be a"),
        (as_csv(restyled(german, "n")), "may or may not be decimal, not '1.000'"),
        (as_csv(restyled(lambda _: "-3", "nit")), "not negative, not '-3'"),
        (as_csv(restyled(lambda _: "nan", "seconds")), "seconds should be a time"),
        (TEXT.replace("0.001754", '"0,5"'), "on line 4, seconds should be a number"),
        (as_csv(restyled(lambda _: "maybe", "success")), "success should be 1 or 0"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(tmp_path, content)


def test_runs_with_different_settings_draw_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="same settings"):
        load(tmp_path, TEXT.replace("gtol=1e-06", "gtol=0.1", 1))


@pytest.mark.parametrize("rows", [ROWS, [*ROWS[:4], *FORMAT_2]], ids=["format 1", "format 2"])
def test_a_cut_anywhere_in_the_last_row_loses_only_that_row(tmp_path, rows):
    data = as_csv(rows, lineterminator="\n").encode()
    for end in range(data.rindex(b"\n", 0, -1) + 3, len(data) - 1):
        with pytest.warns(UserWarning, match=f"unfinished line {len(rows)}"):
            assert load(tmp_path, data[:end]) == bench.load(RELEASED)[:3]


@given(
    st.text("=+-@'\",;| aé1_", min_size=1).filter(lambda text: text == text.strip()),
    st.floats(allow_nan=False),
)
def test_labels_and_values_come_back_and_are_never_formulas(tmp_path_factory, label, number):
    run = dataclasses.replace(bench.load(RELEASED)[0], rule=label, problem=label, fun=number)
    path = tmp_path_factory.mktemp("file") / "results.csv"
    _writer.prepare(path, [run])
    assert bench.load(path) == [run]
    _, row = csv.reader(io.StringIO(path.read_text(encoding="utf-8")))
    assert row[0][0] not in "=+-@1"
