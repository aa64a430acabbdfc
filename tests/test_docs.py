"""Every example in the README, the manual and the docstrings runs, and the reference is current."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcg

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if blocks(page, "python")]
EXPORTED = [getattr(m, name) for m in (jaxcg, jaxcg.bench, jaxcg.problems) for name in m.__all__]
WITH_EXAMPLES = [value for value in EXPORTED if ">>>" in str(value.__doc__)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_they_say(page, tmp_path):
    """In a process of its own, so with JAX's settings as a reader has them."""
    source = "\n".join(blocks(page, "python"))
    run = subprocess.run(
        [sys.executable, "-c", source], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    for promised in re.findall(r"^ *print\(.*\)  # (.*)$", source, re.M):
        assert promised in run.stdout.splitlines()


def test_the_persistent_cache_serves_a_second_process(tmp_path, monkeypatch):
    for name in "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS":
        monkeypatch.delenv(name, raising=False)
    (settings,) = [b for b in blocks(ROOT / "docs/compiling.md", "python") if "cache_dir" in b]
    source = f"""import jax, jaxcg
{settings}
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jaxcg.minimize(lambda x: (x - 1) ** 2, 0.0)"""
    command = [sys.executable, "-c", source]
    first, second = (subprocess.check_output(command, cwd=tmp_path, text=True) for _ in range(2))
    assert "cache_misses" in first and "cache_misses" not in second and "cache_hits" in second


@pytest.mark.parametrize("documented", WITH_EXAMPLES)
def test_docstring_examples(documented):
    test, *_ = doctest.DocTestFinder().find(documented)
    results = doctest.DocTestRunner().run(test)
    assert results.attempted and not results.failed


def test_the_readmes_commands():
    solve, test = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    assert test in (ROOT / ".ci/run").read_text().splitlines()
    arguments = solve.split("/jaxcg ")[1].split()
    run = subprocess.run(
        [sys.executable, "-m", "jaxcg", *arguments], capture_output=True, text=True
    )
    assert run.returncode == 0 and "hfg" in run.stdout


def test_the_reference_is_what_the_docstrings_say():
    for page, text in runpy.run_path(str(ROOT / "docs/reference.py"))["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "Run: python docs/reference.py"


def test_the_manual_lists_every_public_name_and_rule():
    reference = (ROOT / "docs/api.md").read_text() + (ROOT / "docs/rules.md").read_text()
    assert all(f"jaxcg.{name}" in reference for name in jaxcg.__all__)
    assert all(f"`{name}`" in reference for name in jaxcg.RULES)
