"""Each kind of belief with the compiler's default settings, which tests/conftest.py changes."""

from linear import KEY, KINDS, OSCILLATOR, TS, US, YS, assert_matches, kalman, model_of, tolerance

import cdfilter_jax as cdf

if __name__ == "__main__":
    for method in KINDS.values():
        estimate = cdf.filter(model_of(OSCILLATOR), method, cdf.Data(TS, YS, US), key=KEY)
        assert_matches(estimate, kalman(OSCILLATOR, method=method), tolerance(method, 1e-4))
        print("agreed")
