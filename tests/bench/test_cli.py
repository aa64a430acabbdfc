"""The `jaxcg` command, as its page in the docs uses it and as users misuse it."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcg
from jaxcg import bench, problems
from jaxcg.bench import _compare
from jaxcg.bench.cli import main
from tests.bench.test_bench import unoptimised_compiles  # noqa: F401

DOCS = Path(__file__).parents[2] / "docs"
PAGE = "".join(
    (DOCS / f"{name}.md").read_text("utf-8") for name in ("comparing-rules", "restoring-images")
)
RELEASED = Path(__file__).parents[1] / "data" / "results-0.1.csv"
PROFILES = {f"profile-{name}" for name in ("iterations", "evaluations", "time")}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            status = main(shlex.split(command))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_the_commands_on_the_page(run):
    from matplotlib.image import imsave

    Path("my_file.py").write_text(re.search(r"```python\n(# my_file.py.*?)```", PAGE, re.S)[1])
    imsave("photo.png", np.add.outer(np.arange(9), np.arange(12)), vmin=-5, vmax=25)
    shell = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.S)).replace("\\\n", "")
    commands = re.findall(r"^jaxcg (.*)", shell, re.M)
    assert {line.split()[0] for line in commands} == {
        "compare",
        "solve",
        "plot",
        "rules",
        "problems",
    }
    printed = []
    for command in commands:
        status, output, errors = run(command)
        assert status == 0, errors
        printed.append(output)
    paper, resumed, *_, card = printed
    outputs = {line.split()[0]: output for line, output in zip(commands, printed, strict=True)}

    runs = bench.load("out")
    assert [run.rule for run in runs] == 4 * ["hfg", "my_rule"] + 4 * ["mmwu"]
    assert all(run.success and run.n == 1000 and run.fun < 1e-6 for run in runs)
    assert {path.stem for path in Path("out").glob("*.png")} == PROFILES | {"restored-photo"}
    assert {path.stem for path in Path("out").glob("*.pdf")} == PROFILES
    assert f"{runs[-1].nit}/{runs[-1].nfev}" in resumed and resumed.startswith(outputs["plot"])
    # The third term cancels the second in g·d, whatever the search.
    assert re.search(r"my_rule +\|[^|]+\| +-1 \| +0 \| +0 \|", paper)
    for name in "runs", "totals", "descent", "restoration":
        latex = Path(f"out/table-{name}.tex").read_text()
        assert r"my\_rule" in latex and "my_rule" in Path(f"out/table-{name}.md").read_text("utf-8")
    noisy, median, restored = map(float, re.findall(r"\| +(\d+\.\d\d) \|", card))
    assert noisy + 10 < median < restored - 3
    assert "success: True" in outputs["solve"] and "g·g -1; no descent 0" in outputs["solve"]
    assert Path("wood.png").read_bytes().startswith(b"\x89PNG")
    assert all(
        re.search(rf"^{re.escape(name)} +\w", outputs["rules"], re.M) for name in jaxcg.RULES
    )
    assert all(name in outputs["problems"] for name in problems.SUITES["all"])


def test_an_interrupted_run_is_resumed_by_another_process_without_matplotlib(run, monkeypatch):
    command = "compare --rules fr --problems diagonal4 --sizes 4,6 --c2 0.4 --powell off"
    append = _compare.append

    def append_and_interrupt(path, row):
        append(path, row)
        raise KeyboardInterrupt

    monkeypatch.setattr(_compare, "append", append_and_interrupt)
    status, _, errors = run(command)
    assert (status, "same command" in errors) == (130, True)
    (first,) = bench.load("results")
    assert re.search(r"StrongWolfe\(.*c2=0.4.*powell=None", first.settings)

    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    Path("matplotlib.py").write_text("raise ImportError")  # `-m` looks here first
    process = [sys.executable, "-m", "jaxcg", *command.split()]
    done = subprocess.run(process, capture_output=True, text=True, check=True)
    assert 'pip install ".[plot]"' in done.stderr
    assert "2 of 2" in done.stdout
    assert bench.load("results")[0] == first


def test_a_solve_that_fails_says_so_in_its_status(run):
    status, output, _ = run("solve power --size 50 --rules fr --maxiter 3")
    assert (status, "iteration limit" in output) == (1, True)


@pytest.mark.parametrize("command", [f"plot '{RELEASED}' --out .", "solve qf1 --plot a.png"])
def test_a_plot_without_matplotlib_names_the_install_command(run, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, errors = run(command)
    assert (status, 'pip install ".[plot]"' in errors) == (2, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rules hgf,", "Unknown rule 'hgf'"),
        ("--problems wood", "Did you mean 'ext_wood'"),
        ("--problems ext_wood --sizes 1002", "Try 1000 or 1004"),
        ("--sizes 10,000", "not thousands"),
        ("--sizes 2.5", "whole number"),
        ("--sizes 1e12", "the limit is 100,000,000"),
        ("--sizes 10,1e400", "the limit is 100,000,000"),
        ("--problems all --sizes 1e8", "the limit is 500,000,000"),
        ("--maxiter 1e30", "1e30 is too large"),
        ("--gtol 1e400", "finite gtol"),
        ("--gtol nan", "gtol must be"),
        ("--c1 0.3 --c2 0.2", "c1 must be below c2"),
        ("--line-search armijo --c2 0.2", "--c2 does not apply to armijo"),
        ("--powell often", "a number or off"),
        ("--starts 1e6", "starts must be from 1 to 1,000"),
        ("--noise 0.3", "only with --restore"),
        ("--restore --noise 30%,50", "as 0.3 is for 30%; got 50"),
        ("--restore --noise much", "such as 0.3 or 30%"),
        ("--restore absent.png", "absent.png: No such file"),
        ("--restore mine.py", "Cannot use mine.py as an image"),
        ("--out mine.py", "mine.py: File exists"),
        ("--rules absent.py:rule", "no file 'absent.py'"),
        ("--rules mine.py", "as in mine.py:my_rule"),
        ("--rules mine.py:other", "no function 'other'. It has: typo"),
        ("--rules mine.py:typo", "Rule 'typo' failed at line 2 of mine.py: AttributeError"),
        ("--rules broken.py:rule", "Loading broken.py failed: SyntaxError"),
    ],
)
def test_bad_input_gets_a_message(run, flags, message):
    Path("mine.py").write_text("def typo(p):\n    return p.ggg\n")
    Path("broken.py").write_text("def rule(p:\n")
    status, output, errors = run(f"compare --rules fr --problems qf1 {flags}")
    assert (status, output) == (2, "")
    assert message in errors
    assert not Path("results").exists()


@pytest.mark.parametrize("size", ["1e9", "1e30", "1e400", "9" * 5000], ids=lambda size: size[:5])
def test_a_size_that_cannot_fit_is_refused(run, size):
    status, output, errors = run(f"solve qf1 --size {size}")
    assert (status, output) == (2, "") and "the limit is 100,000,000" in errors


def test_plotting_a_missing_file(run):
    assert run("plot absent.csv") == (
        2,
        "",
        "jaxcg: error: absent.csv: No such file or directory.\n",
    )


def test_importing_changes_no_setting_starts_no_device_and_leaves_matplotlib_alone():
    script = """
import sys, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import jaxcg.bench.cli, jaxcg.problems
jaxcg.problems.get("ext_wood", 4)
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(changed, xla_bridge.backends_are_initialized(), "matplotlib" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[] False False\n"
