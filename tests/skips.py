"""Named skips for what a machine lacks. With a CPU backend and every package, there are none."""

import importlib.util
import re
import sys
from unittest import mock

import jax
import pytest

OPTIONAL = {"chex", "equinox", "flax", "hypothesis", "matplotlib", "optimistix", "orbax", "sif2jax"}
OPTIONAL |= {"sklearn", "statsmodels"}
MISSING = {name for name in OPTIONAL if importlib.util.find_spec(name) is None}

if "hypothesis" in MISSING:
    # Its decorators run on import, so each becomes a skip and the file's other tests still run.
    skip = mock.Mock(return_value=pytest.mark.skip(reason="hypothesis is not installed"))
    stand_in = mock.MagicMock(given=skip, example=skip, settings=skip)
    sys.modules.update({"hypothesis": stand_in, "hypothesis.strategies": stand_in.strategies})


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu(why): skipped unless the default backend is the CPU")


def pytest_itemcollected(item):
    if (marker := item.get_closest_marker("cpu")) and jax.default_backend() != "cpu":
        reason = f"{marker.args[0]}, and the default backend is {jax.default_backend()}"
        item.add_marker(pytest.mark.skip(reason=reason))


def skipped_if_a_package_is_missing(report, node):
    """By the error's text, which also carries the error of a subprocess or of the command line."""
    named = re.findall(r"^E .*(?:No module named '|Plots need )(\w+)", report.longreprtext, re.M)
    if report.failed and (absent := MISSING.intersection(named)):
        report.outcome = "skipped"
        report.longrepr = (str(node.path), 1, f"{node.name}: {min(absent)} is not installed")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return skipped_if_a_package_is_missing((yield), collector)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return skipped_if_a_package_is_missing((yield), item)
