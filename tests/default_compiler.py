"""Each method once as users run it, since tests/conftest.py changes the compiler's settings."""

from linear import KEY, METHODS, OSCILLATOR, TS, US, YS, assert_matches, kalman, model_of, tolerance

import cdfilter_jax as cdf

if __name__ == "__main__":
    for method in METHODS.values():
        estimate = cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US), key=KEY)
        assert_matches(estimate, kalman(OSCILLATOR, method=method), tolerance(method, 1e-4))
        print("agreed")
