"""Named skips for what a machine lacks: a CPU backend, or another library that loads."""

import functools
import re
import subprocess
import sys
import traceback
from pathlib import Path
from unittest import mock

import jax
import pytest

# Each library that the solver can do without, and what the tests import of it.
OPTIONAL = {
    "chex": "chex",
    "equinox": "equinox",
    "flax": "flax.nnx",
    "matplotlib": "matplotlib.pyplot",
    "optimistix": "optimistix",
    "orbax": "orbax.checkpoint",
    "PIL": "PIL.Image",
    "sif2jax": "sif2jax",
    "sklearn": "sklearn.datasets, sklearn.gaussian_process, sklearn.linear_model",
    "statsmodels": "statsmodels.api",
}
PATIENCE = 60  # seconds for an import; sif2jax takes minutes when nothing is wrong

# Only the bench and the problems have extras. No other part of jaxcg may need such a library.
PARTS = {path.name for path in (Path(__file__).parent.parent / "jaxcg").iterdir()}
CORE = "|".join(map(re.escape, PARTS - {"bench", "problems", "__main__.py"}))

try:
    import hypothesis.extra.numpy  # noqa: F401
except Exception as error:
    # Its decorators run on import, so each becomes a skip and the file's other tests still run.
    skip = mock.Mock(return_value=pytest.mark.skip(reason=f"hypothesis cannot load: {error!r}"))
    stand_in = mock.MagicMock(given=skip, example=skip, settings=skip)
    for part in "", ".strategies", ".extra", ".extra.numpy":
        sys.modules[f"hypothesis{part}"] = stand_in


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu(why): skipped unless the default backend is the CPU")


def pytest_itemcollected(item):
    if (marker := item.get_closest_marker("cpu")) and jax.default_backend() != "cpu":
        reason = f"{marker.args[0]}, and the default backend is {jax.default_backend()}"
        item.add_marker(pytest.mark.skip(reason=reason))


@functools.cache
def import_error(library):
    """What importing it raises in a fresh process, where neither jaxcg nor a test is to blame."""
    source = f"""try:
    import {OPTIONAL[library]}
except Exception as error:
    print(getattr(error, "msg", None) or str(error) or type(error).__name__)
    raise"""
    command = [sys.executable, "-c", source]
    try:
        run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return None
    return run.stdout.strip().rpartition("\n")[2] if run.returncode else None


def reason_to_skip(failure):
    """By the traceback's text, which also carries the error of a subprocess or the command line."""
    if re.search(rf"jaxcg[/\\]({CORE})", failure):
        return None
    for library in OPTIONAL:
        if library in failure and (error := import_error(library)):
            # A second import of a half-loaded library may fail in another way than the first.
            was_loading = re.search(rf"[/\\]{library}[/\\].* in <module>", failure)
            if error in failure or was_loading or f"Plots need {library}" in failure:
                return f"{library} cannot load: {error}"
    return None


def skip_if_a_library_cannot_load(report, node, failure):
    if reason := reason_to_skip(failure):
        report.outcome, report.longrepr = "skipped", (str(node.path), 1, f"{node.name}: {reason}")


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if report.failed:
        skip_if_a_library_cannot_load(report, collector, report.longreprtext)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and call.excinfo:
        failure = "".join(traceback.format_exception(call.excinfo.value))
        skip_if_a_library_cannot_load(report, item, failure)
    return report
