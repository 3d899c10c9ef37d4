import gc
import os
import time
from pathlib import Path

# Each worker has one core, and BLAS's idle threads would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the suite's time. The study's command runs without this, as users run it.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
)
jax.config.update("jax_traceback_in_locations_limit", 0)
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
LONGEST_FILES = ("algebraic", "feature_pairs", "unmeasured", "unobservable")
NOTEBOOK_DATA = {
    "03-test-house": "armadillo.csv",
    "04-overflowing-tanks": "cascaded_tanks.csv",
    "08-phenobarbital": "pheno.dta",
    "09-attitude": "broad_21.mat",
    "12-measles": "consett.csv",
}


def data_path(name):
    folder = os.environ.get("CDFILTER_DATA")
    return Path(folder) / name if folder and (Path(folder) / name).is_file() else None


def method_of(item):
    return item.callspec.params.get("method") if hasattr(item, "callspec") else None


def is_variant(method):
    """Test whether a method shares nearly all its code with the plain `EKF` or `UKF`."""
    return type(method).__name__ == "AugmentedUKF" or getattr(method, "square_root", False) is True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests of one method share compilations, so they go to one worker, as do those of one file.

    A variant's case of a quick test counts as slow, and its case of a slow test as exhaustive. So
    does the UKF's slow case in the files that compile for longest.

    The cases that repeat a test for each method come last, so a deadline cuts those off first.
    """
    items.sort(key=lambda item: (method_of(item) is not None, is_variant(method_of(item))))
    for item in items:
        is_slow = item.get_closest_marker("slow") is not None
        if is_variant(method_of(item)):
            item.add_marker(pytest.mark.exhaustive if is_slow else pytest.mark.slow)
        is_ukf = type(method_of(item)).__name__ == "UKF"
        if is_slow and is_ukf and item.path.stem.removeprefix("test_") in LONGEST_FILES:
            item.add_marker(pytest.mark.exhaustive)
        if item.path.suffix == ".ipynb":
            item.add_marker(pytest.mark.slow)
            if (name := NOTEBOOK_DATA.get(item.path.stem)) and not data_path(name):
                item.add_marker(pytest.mark.skip(NO_DATA.format(name)))
        item.add_marker(pytest.mark.xdist_group(getattr(method_of(item), "label", item.path.stem)))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    """No test starts after CDFILTER_TEST_DEADLINE, a Unix time. The summary lists those left."""
    if time.time() > float(os.environ.get("CDFILTER_TEST_DEADLINE", "inf")):
        item.add_marker(pytest.mark.skip("NOT RUN: the deadline has passed"))


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """A Gaussian filter on a small case runs for a moment, so optimising it is time lost."""
    unoptimised = not getattr(method_of(request.node), "draws", True)
    unoptimised |= request.node.get_closest_marker("small") is not None
    jax.config.update("jax_disable_most_optimizations", unoptimised)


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
    """Finds a file in CDFILTER_DATA, or skips: the tests download nothing."""

    return lambda name: data_path(name) or pytest.skip(NO_DATA.format(name))


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
