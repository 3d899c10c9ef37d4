"""Compiles for an A100 with XLA's GPU compiler. `make test-gpu` installs that and runs these."""

from functools import partial

import gpu_compiler
import jax
import numpy as np
import pytest
from entries import gradient, library
from jax import lax
from linear import KEY, OSCILLATOR, TS, US, YS, bent, model_of
from problems import oscillator, uneven_record

import cdfilter_jax as cdf
from cdfilter_jax.examples import four_tank

pytestmark = pytest.mark.optimised

# These options compile each kernel once and not twice, and do not change which kernels there are.
compiled_for_gpu = partial(
    gpu_compiler.compiled_for_gpu,
    xla_gpu_experimental_enable_fusion_autotuner=False,
    xla_gpu_disable_gpuasm_optimizations=True,
)

FIXED = cdf.Euler(1)
METHODS = {
    "EKF": cdf.EKF(),
    "UKF": cdf.UKF(solver=FIXED, square_root=True),
    "AugmentedUKF": cdf.AugmentedUKF(solver=FIXED),
    "EnKF": cdf.EnKF(50, solver=FIXED),
    "ParticleFilter": cdf.ParticleFilter(50, solver=FIXED),
}
PARALLEL = cdf.EKF(parallel=True)
TANKS = four_tank.model(), cdf.Data(15.0 * np.arange(121), np.ones((121, 4)), np.ones((121, 2)))


def test_the_count_of_a_plain_loop_is_its_rounds_and_an_open_one_waits():
    def loop(x):
        return lax.fori_loop(0, 50, lambda _, x: 1 + x * x, x)

    def open_loop(x):
        return lax.while_loop(lambda x: x[0] < 9, lambda x: 1 + x * x, x)

    launches, waits = compiled_for_gpu(loop, np.ones(9)).counts
    assert (launches // 50, waits) == (2, 0)  # the step and the counter
    assert compiled_for_gpu(open_loop, np.ones(9)).counts.waits == 1


def score(method, linear):
    model = model_of(linear) if method is PARALLEL else model_of(linear, bent)
    return cdf.log_likelihood(model, method, cdf.Data(TS, YS, US), key=KEY)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_compiles_with_its_gradient_and_fixed_steps_never_wait(name):
    launches, waits = compiled_for_gpu(jax.grad(partial(score, METHODS[name])), OSCILLATOR).counts
    assert launches > len(TS)
    assert (waits == 0) == (name != "EKF")


@pytest.mark.parametrize("method", [cdf.MHE(2, solver=FIXED), PARALLEL], ids=["MHE", "parallel"])
def test_the_largest_gradients_are_lowered_without_a_callback_or_a_hint_for_cpus(method):
    """XLA would take minutes over their thousands of kernels."""
    program = jax.jit(jax.grad(partial(score, method)))
    text = jax.export.export(program, platforms=["cuda"])(OSCILLATOR).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "xla_cpu" not in text


def test_a_window_s_search_compiles_and_waits():
    assert compiled_for_gpu(partial(score, cdf.MHE(2, solver=FIXED)), OSCILLATOR).counts.waits > 0


@pytest.mark.parametrize(
    ("run", "limit"),
    [
        pytest.param(library(cdf.EKF(solver=cdf.Euler(100))), 150, id="EKF"),
        pytest.param(
            partial(gradient, library(cdf.EKF(solver=cdf.Euler(100)))), 600, id="gradient"
        ),
        pytest.param(library(cdf.ParticleFilter(1000, solver=cdf.Euler(100))), 120, id="particles"),
    ],
)
def test_a_row_of_the_four_tanks_launches_few_kernels_and_never_waits(run, limit):
    launches, waits = compiled_for_gpu(run, *TANKS).counts
    assert launches / 120 <= limit
    assert waits == 0


def test_records_run_side_by_side_unless_they_would_not_fit():
    def compiled(count, max_bytes):
        method = cdf.ParticleFilter(10_000, solver=cdf.Euler(20))
        model = model_of(OSCILLATOR, bent)

        def run(records):
            return cdf.filter(model, method, records, key=KEY, max_bytes=max_bytes).log_likelihood

        return compiled_for_gpu(run, cdf.Data.stack([cdf.Data(TS, YS, US)] * count))

    few, many, limited = compiled(4, 4e9), compiled(256, 4e9), compiled(256, 3e7)
    assert many.counts.launches < 1.5 * few.counts.launches
    assert limited.working_bytes < 3e7 < many.working_bytes


def test_a_long_record_is_smoothed_in_few_kernels():
    def run(model, data):
        return cdf.smooth(model, PARALLEL, data).mean

    problem = oscillator(), cdf.Data(*uneven_record(100_000))
    assert compiled_for_gpu(run, *problem).counts.launches < 5000
