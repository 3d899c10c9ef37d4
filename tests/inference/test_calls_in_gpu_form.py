"""Whole calls in the GPU form, run on the CPU, against their plain form or a closed form."""

import dataclasses

import jax
import numpy as np
import pytest
from linear import (
    KEY,
    OSCILLATOR,
    TS,
    US,
    YS,
    assert_equal_trees,
    bent,
    central_difference,
    kalman,
    model_of,
)

import cdfilter_jax as cdf

DATA = cdf.Data(TS, YS, US)
ROWS = [(TS[:n], YS[:n] * n / 7, US[:n]) for n in (7, 5, 6)]
RECORDS = [cdf.Data(*rows) for rows in ROWS]


@pytest.fixture
def in_both_forms(monkeypatch):
    """Gives a function's result as a CPU computes it, once the GPU form has given the same."""

    def run(function, tolerance=1e-9):
        monkeypatch.setenv("CDFILTER_GPU_FORM", "0")
        plain = function()
        monkeypatch.setenv("CDFILTER_GPU_FORM", "1")
        assert_equal_trees(function(), plain, tolerance)
        return plain

    return run


def noisier(scale):
    return OSCILLATOR._replace(g=scale * OSCILLATOR.g)


def score(method, scale, data=DATA):
    return cdf.log_likelihood(model_of(noisier(scale), bent), method, data, key=KEY)


@pytest.mark.slow
def test_many_records_have_the_kalman_filter_s_likelihood_and_gradient(monkeypatch):
    def exact(step):
        return sum(kalman(noisier(1 + step), *rows).log_likelihood for rows in ROWS)

    monkeypatch.setenv("CDFILTER_GPU_FORM", "1")
    found = jax.jit(jax.value_and_grad(lambda x: score(cdf.EKF(), x, RECORDS)))(1.0)
    np.testing.assert_allclose(found, [exact(0), central_difference(exact)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_particles_have_the_same_likelihood_and_gradient_in_both_forms(in_both_forms):
    method = cdf.ParticleFilter(5000, solver=cdf.Euler(20))
    in_both_forms(lambda: jax.jit(jax.value_and_grad(lambda x: score(method, x)))(1.0))


@pytest.mark.slow
def test_a_batch_of_forward_and_second_derivatives_is_equal_in_both_forms(in_both_forms):
    def derivatives(scale):
        own = jax.value_and_grad(lambda x: score(cdf.EKF(solver=cdf.Euler(23)), x))
        return jax.jvp(own, (scale,), (1.0,))

    in_both_forms(lambda: jax.jit(jax.vmap(derivatives))(np.array([1.0, 2.0])))


@pytest.mark.slow
def test_smoothing_and_fitting_many_records_are_equal_in_both_forms(in_both_forms):
    model, method = model_of(OSCILLATOR, bent), cdf.EKF(solver=cdf.Euler(40))
    free = dataclasses.replace(model, params=OSCILLATOR._replace(b=cdf.Free(OSCILLATOR.b)))
    in_both_forms(lambda: [x.cov for x in cdf.smooth(model, method, RECORDS).values()])
    options = {"progress": False, "check_solver": False}
    in_both_forms(lambda: cdf.fit(free, method, RECORDS, **options).params.b, 1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_simulations_of_many_records_are_equal_in_both_forms(in_both_forms):
    model = model_of(OSCILLATOR, bent)
    in_both_forms(lambda: cdf.simulate(model, RECORDS, key=KEY, solver=cdf.Euler(20))[1].xs)


def test_the_gpu_form_gives_the_kalman_filter_and_names_a_failure(monkeypatch):
    monkeypatch.setenv("CDFILTER_GPU_FORM", "1")
    model = model_of(OSCILLATOR)
    np.testing.assert_allclose(cdf.filter(model, cdf.EKF(), DATA).mean, kalman(OSCILLATOR).mean)
    with pytest.raises(cdf.FilterError, match="`measurement_cov` is not finite.* at row 0"):
        cdf.filter(model_of(OSCILLATOR._replace(r=-OSCILLATOR.r)), cdf.EKF(), DATA)


@pytest.mark.slow
def test_a_model_from_before_float64_was_turned_off_runs_in_both_forms(in_both_forms):
    model = cdf.Model(
        lambda t, x, u, p: -p * x, 1.0, lambda t, x, u, p: x, 1.0, cdf.Gaussian(0, 1), 2.0
    )
    method, data = cdf.EKF(solver=cdf.Euler(1)), cdf.Data([0], [1.0])
    with jax.enable_x64(False):
        assert in_both_forms(lambda: cdf.filter(model, method, data).mean, 1e-6) == 0.5


def test_a_model_that_prints_does_so_once(capsys, monkeypatch):
    def measurement(t, x, u, p):
        jax.debug.print("measured")
        return x

    model = cdf.Model(lambda t, x, u, p: -x, 1.0, measurement, 1.0, cdf.Gaussian(0, 1))
    counts = []
    for setting in "01":
        monkeypatch.setenv("CDFILTER_GPU_FORM", setting)
        cdf.filter(model, cdf.EKF(), cdf.Data([0, 1], [1.0, 2.0]))
        jax.effects_barrier()
        counts.append(capsys.readouterr().out.count("measured"))
    assert counts[0] == counts[1] > 0
