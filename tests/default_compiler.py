"""Each method once as users run it, since tests/conftest.py changes the compiler's settings."""

import jax
from linear import KEY, METHODS, OSCILLATOR, TS, US, YS, assert_matches, kalman, model_of, tolerance

import cdfilter_jax as cdf

if __name__ == "__main__":
    for double in False, True:
        jax.config.update("jax_enable_x64", double)
        for method in METHODS.values():
            estimate = cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US), key=KEY)
            atol = tolerance(method, 1e-6 if double else 1e-4)
            assert_matches(estimate, kalman(OSCILLATOR, method=method), atol)
            print("agreed")
