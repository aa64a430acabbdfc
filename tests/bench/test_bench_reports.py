"""Totals, profiles, tables and plots, on runs small enough to work out on paper."""

import dataclasses
import io
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcg import bench
from jaxcg.bench._scores import Grid


def new_axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


def make_runs(**costs):
    """A cost for each rule and problem. `None` is a failure, which took a single iteration."""
    return [
        bench.Run(
            rule=rule,
            problem=f"p{index}",
            n=2,
            success=cost is not None,
            status="line_search_failed" if cost is None else "converged",
            nit=1 if cost is None else cost,
            nfev=2 * (cost or 1),
            njev=cost or 1,
            seconds=(cost or 1) / 8,
            compile_seconds=1.0,
            fun=0.0,
            grad_norm=0.0,
        )
        for rule, column in costs.items()
        for index, cost in enumerate(column)
    ]


RUNS = make_runs(a=[10, 30, None, None, 5], b=[20, 10, 40, None, 5])


def test_a_cheap_failure_wins_nothing_and_an_unsolved_problem_stays_in():
    ratios = bench.performance_ratios(RUNS)
    np.testing.assert_array_equal(ratios["a"], [1, 3, np.inf, np.inf, 1])
    np.testing.assert_array_equal(ratios["b"], [2, 1, 1, np.inf, 1])


def test_a_start_that_is_already_a_solution_is_a_tie():
    ratios = bench.performance_ratios(make_runs(a=[0], b=[0]))
    assert ratios["a"] == ratios["b"] == 1


@given(st.lists(st.tuples(*[st.none() | st.integers(1, 999)] * 3), min_size=1, max_size=8))
def test_ratios_follow_dolan_and_mores_definition(rows):
    runs = make_runs(**dict(zip("abc", zip(*rows, strict=True), strict=True)))
    ratios = np.transpose(list(bench.performance_ratios(runs, "seconds").values()))
    for costs, found in zip(rows, ratios, strict=True):
        expected = [np.inf if c is None else c / min(filter(None, costs)) for c in costs]
        np.testing.assert_allclose(found, expected)


def test_totals_and_percentages_cover_what_every_rule_solved():
    assert bench.totals(RUNS) == {"a": 45, "b": 35}
    text = " ".join(bench.table(RUNS, baseline="b").split())
    assert "| p2 | 2 | failed (line_search_failed) | 40/80 |" in text
    assert "| solved | 3 of 5 | 4 of 5 |" in text
    assert "| iterations | 45 (128.6%) | 35 (100.0%) |" in text
    assert "no totals" in bench.table(make_runs(a=[None], b=[3]))


def test_a_problem_that_one_rule_has_yet_to_run_is_no_failure():
    with pytest.warns(UserWarning, match="Left out 1 of 2"):
        ratios = bench.performance_ratios(make_runs(a=[1, 2], b=[2]))
    assert ratios["b"].tolist() == [2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bench.table([]), "nothing to compare"),
        (lambda: bench.table(RUNS + RUNS), "two runs of a on p0"),
        (lambda: bench.table(RUNS, "c"), "baseline must be one of a, b"),
        (lambda: bench.totals(RUNS, "fun"), "Unknown metric"),
        (lambda: bench.plot_convergence({"a": 1}), "history=True"),
        (
            lambda: bench.performance_ratios([dataclasses.replace(RUNS[0], seconds=0)], "seconds"),
            "times are zero",
        ),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_profile_curves():
    a, b = bench.plot_profile(RUNS, ax=new_axes()).lines
    assert a.get_drawstyle() == "steps-post"
    np.testing.assert_array_equal(a.get_xydata()[:-1], [[1, 0.4], [3, 0.6]])
    np.testing.assert_array_equal(b.get_xydata()[:-1], [[1, 0.6], [2, 0.8]])
    assert (a.get_ydata()[-1], b.get_ydata()[-1]) == (0.6, 0.8)


def test_labels_stay_text_even_when_nothing_was_solved():
    labels = ["_mine", r"$\notacommand$", "a|b"]
    runs = make_runs(**{label: [None] for label in labels})
    ax = bench.plot_profile(runs, ax=new_axes())
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    assert r"a\|b" in bench.table(runs)


def test_convergence_ends_at_the_last_iterate():
    history = types.SimpleNamespace(grad_norm=np.array([8.0, 2, 1, 1, 1]))
    result = types.SimpleNamespace(nit=2, history=history)
    (line,) = bench.plot_convergence({"a": result}, new_axes()).lines
    np.testing.assert_array_equal(line.get_xydata(), [[0, 8], [1, 2], [2, 1]])


def interval(runs):
    return Grid(runs).intervals("nit", "a")["b"]


def test_with_six_functions_the_interval_is_the_range_of_their_ratios():
    """The true ratio lies outside that range with chance 2 / 2⁶, and any shorter has over 5%."""
    runs = make_runs(a=[10, 20, 50, 10, 100, 10, 7], b=[8, 19, 50, 11, 90, 12, None])
    assert interval(runs) == (0.8, 1.2)
    assert "| 95% interval | | 80.0% to 120.0% |" in " ".join(bench.table(runs).split())


def test_equal_rules_seldom_seem_to_differ_though_a_few_functions_dominate():
    rng, misses = np.random.default_rng(0), 0
    for _ in range(200):
        a, b = np.exp(9 + 2 * rng.normal(size=10) + 0.3 * rng.normal(size=(2, 10))).astype(int)
        low, high = interval(make_runs(a=a, b=b))
        misses += not low <= 1 <= high
    assert 2 <= misses <= 18  # 10 are expected, with a standard deviation of 3


def test_more_sizes_and_starts_of_the_same_functions_do_not_narrow_the_interval():
    runs = make_runs(a=range(10, 19), b=[9, 14, 9, 15, 12, 19, 11, 17, 16])
    copies = [dataclasses.replace(r, n=n, start=k) for r in runs for n in (2, 4) for k in range(3)]
    assert interval(copies[::-1]) == pytest.approx(interval(runs))
    assert bench.totals(copies)["a"] == 6 * sum(range(10, 19))
    few = bench.table(run for run in copies if run.problem < "p5")
    assert "95%" not in few and "needs 6 functions; these have 5" in few


def test_the_descent_table_takes_the_worst_and_adds_the_restarts():
    audits = [(-0.9, 0, 1), (0.25, 2, 0), (None, 0, 4), (None, 0, 0), (None, 0, 0), (None, 0, 0)]
    audits += [(-1, 0, 0), (-1, 0, 0), (None, None, None)]
    runs = [
        dataclasses.replace(run, worst_descent=worst, uphill=uphill, not_finite=not_finite)
        for run, (worst, uphill, not_finite) in zip(
            make_runs(a=[5, None, 7], b=[1, 1, 1], c=[1, 1, 1]), audits, strict=True
        )
    ]
    text = " ".join(bench.table(runs).split())
    assert "| a | p1, n=2 | 0.25 | 2 | 5 | 13 |" in text
    assert "| b | | none given | 0 | 0 | 3 |" in text
    assert "| c | unknown | unknown | unknown | unknown | 3 |" in text
