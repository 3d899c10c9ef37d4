"""`log_likelihood`, and each row's term of it."""

import jax
import numpy as np
import pytest
from linear import KEY, OSCILLATOR, TS, US, YS, central_difference, kalman, model_of

import cdfilter_jax as cdf

MODEL, EKF, DATA = model_of(OSCILLATOR), cdf.EKF(), cdf.Data(TS, YS, US)
RECORDS = {"whole": DATA, "short": cdf.Data(TS[:3], YS[:3], US[:3])}


def up_to(rows, plant=OSCILLATOR):
    return kalman(plant, TS[:rows], YS[:rows], US[:rows]).log_likelihood


def test_the_log_likelihood_of_one_record_or_many_is_the_kalman_filter_s():
    assert cdf.log_likelihood(MODEL, EKF, DATA) == pytest.approx(up_to(7))
    assert cdf.log_likelihood(MODEL, EKF, RECORDS) == pytest.approx(up_to(7) + up_to(3))


def test_each_row_s_term_is_what_it_adds_to_the_log_likelihood():
    terms = np.diff([up_to(rows) for rows in range(1, 8)], prepend=0)
    estimates = cdf.filter(MODEL, EKF, RECORDS)
    np.testing.assert_allclose(estimates["whole"].row_log_likelihood, terms, atol=1e-9)
    np.testing.assert_allclose(estimates["short"].row_log_likelihood, terms[:3], atol=1e-9)


@pytest.mark.slow
def test_the_log_likelihood_passes_through_vmap_and_grad_and_is_nan_where_it_fails():
    def plant(scale):
        return OSCILLATOR._replace(r=scale * OSCILLATOR.r)

    run = jax.value_and_grad(lambda x: cdf.log_likelihood(model_of(plant(x)), EKF, RECORDS))
    values, slopes = jax.jit(jax.vmap(run))(np.array([1.0, -1.0]))
    expected = central_difference(lambda h: up_to(7, plant(1 + h)) + up_to(3, plant(1 + h)))
    assert slopes[0] == pytest.approx(expected)
    assert np.isnan([values[1], slopes[1]]).all()


def test_a_failed_log_likelihood_names_its_record_and_row():
    broken = model_of(OSCILLATOR._replace(b=np.full(2, np.nan)))
    with pytest.raises(cdf.FilterError, match="between rows 0 and 1 .*'whole'"):
        cdf.log_likelihood(broken, EKF, RECORDS)


@pytest.mark.slow
def test_a_particle_log_likelihood_is_the_filter_s_and_warns_of_a_collapse():
    method, far = cdf.ParticleFilter(100, solver=cdf.Euler(1)), cdf.Data(TS, YS + 30, US)
    with pytest.warns(cdf.CollapseWarning, match="row 0"):
        alone = cdf.log_likelihood(MODEL, method, far, key=KEY)
    with pytest.warns(cdf.CollapseWarning):
        assert alone == pytest.approx(float(cdf.filter(MODEL, method, far, key=KEY).log_likelihood))
