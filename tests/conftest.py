"""Every test runs in float64 under JAX's strict promotion rules, on a GPU or four CPU devices."""

import contextlib
import gc
import importlib.metadata
import os
import tempfile

import jax
import pytest

pytest_plugins = ["tests.skips"]

# Otherwise each worker and each subprocess would ask for three quarters of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Tracing makes many objects that live long, and the collector would spend a twentieth of the time.
gc.set_threshold(100_000)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# The suite's time is nearly all compiling, which these flags halve. The processes that tests start
# inherit them, except in `test_as_users_compile.py`.
QUICK_COMPILES = "--xla_backend_optimization_level=0"
if jax.__version_info__[:2] == (0, 10):
    QUICK_COMPILES += (
        " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# Verdicts, derivatives and constraints rest on rounding. Unless one of these files is named, only
# `test_as_users_compile.py` runs it, in a process without those flags.
OPTIMISED = [
    "frontends/test_constraints.py",
    "frontends/test_derivatives.py",
    "frontends/test_derivative_accuracy.py",
    "solver/test_termination.py",
    "solver/test_verdicts.py",
    "certify/test_certify.py",
]
collect_ignore = []


def pytest_addoption(parser):
    text = "compile as users do, on this many CPU devices"
    parser.addoption("--as-users", type=int, default=0, metavar="DEVICES", help=text)


def pytest_configure(config):
    devices = config.getoption("--as-users")
    jax.config.update("jax_num_cpu_devices", devices or 4)
    # The flags are for a CPU, and asking for the backend would start XLA without them.
    if not devices and not importlib.metadata.entry_points(group="jax_plugins"):
        os.environ.setdefault("XLA_FLAGS", QUICK_COMPILES)
        collect_ignore.extend(OPTIMISED)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        _share_compiles(config)

    from hypothesis import HealthCheck, Phase, settings  # after `skips` has stood in for it

    settings.register_profile(
        "seeded",
        derandomize=True,
        database=None,
        deadline=None,
        max_examples=40,
        phases=[Phase.generate],  # examples are seeds, which do not shrink
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


def _share_compiles(config):
    """Many tests compile the same programs, so this run's processes share a new compile cache."""
    folder = tempfile.TemporaryDirectory(prefix="jaxcg-tests-", ignore_cleanup_errors=True)
    config.add_cleanup(folder.cleanup)
    settings = {
        "jax_compilation_cache_dir": folder.name,
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_traceback_in_locations_limit": 0,  # which only slows lowering
    }
    for name, value in settings.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def pytest_generate_tests(metafunc):
    if "optimised_file" in metafunc.fixturenames:
        metafunc.parametrize("optimised_file", collect_ignore)


def pytest_collection_modifyitems(items):
    # These take minutes each. Left to the end, one worker would run them while the other waits.
    longest = {"test_as_users_compile.py", "test_gpu_benchmark.py"}
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture
def frozen_heap():
    """JAX's check for leaks searches the whole heap after each trace, but not what is frozen."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def float32_mode():
    """JAX as it starts."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def standard_promotion():
    """For other libraries, and for objectives that mix dtypes as users do."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def _counting_compiles():
    seen = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compiles():
    """A list that grows by one for each compilation."""
    with _counting_compiles() as seen:
        yield seen


@pytest.fixture(scope="session")
def _live_executables():
    with _counting_compiles() as seen:
        yield seen


@pytest.fixture(autouse=True)
def _release_compiled_code(_live_executables):
    # Tests share the solver's compiled parts, but thousands would exhaust the memory mappings.
    yield
    if len(_live_executables) > 1500:
        _live_executables.clear()
        jax.clear_caches()
        gc.collect()
