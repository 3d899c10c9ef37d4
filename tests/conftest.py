"""The settings of a test run. Compiling is most of its time, so most of them make that shorter."""

import gc
import os
from pathlib import Path

import pooch

# Notebooks and other processes inherit these.
# Each worker has one core, and BLAS's idle threads would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share any GPU
# The cache's key is the lowered program, so an edit of the source never gets stale code.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(pooch.os_cache("cdfilter_jax-tests")))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
# The study's command and `default_compiler.py` run without these flags, as users run them.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
)

import jax
import matplotlib
import pytest
from compilation_report import CompilationReport
from hypothesis import HealthCheck, settings

gc.set_threshold(200_000, 20, 100)  # tracing makes many objects, and few cycles
matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


MOST_MEMORY_MAPS = 25_000
NO_DATA = "{} is not ours to ship; set CDFILTER_DATA to a folder that holds it"
NOTEBOOK_DATA = {
    "03-test-house": "armadillo.csv",
    "04-overflowing-tanks": "cascaded_tanks.csv",
    "05-learned-term": "cascaded_tanks.csv",
    "08-phenobarbital": "pheno.dta",
    "09-attitude": "broad_21.mat",
    "12-measles": "consett.csv",
}


def pytest_configure(config):
    config.pluginmanager.register(CompilationReport())


def pytest_report_header():
    return f"jax {jax.__version__}, cache in {jax.config.jax_compilation_cache_dir}"


def data_path(name):
    """Find a file in CDFILTER_DATA, since the tests download nothing.

    The test is skipped if no folder is named, and fails if the named folder lacks the file.
    """
    if not (folder := os.environ.get("CDFILTER_DATA")):
        pytest.skip(NO_DATA.format(name))
    if not (path := Path(folder) / name).is_file():
        pytest.fail(NO_DATA.format(name))
    return path


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.path.stem in NOTEBOOK_DATA:
        data_path(NOTEBOOK_DATA[item.path.stem])


@pytest.fixture(autouse=True)
def optimise_only_what_runs_long(request, monkeypatch):
    """Most programs run for a moment, so optimising them is time lost. A sample's runs longer."""
    method = getattr(getattr(request.node, "callspec", None), "params", {}).get("method")
    runs_long = getattr(method, "draws", False) or request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not runs_long)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not runs_long))  # for subprocesses


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each compiled kernel holds memory maps, and Linux allows a process 65,530 by default."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MOST_MEMORY_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def data_file():
    return data_path


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation, also if the persistent cache answers it."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
