"""Running for months: the clock, saved states, and the limit on memory."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from linear import KEY, KINDS, OSCILLATOR, TS, US, YS, kalman, model_of, over

import cdfilter_jax as cdf

MODEL, EKF = model_of(OSCILLATOR), cdf.EKF()
FORMATS = Path(__file__).parents[1] / "formats"


def go_on(method, state, rows):
    for k in rows:
        state = cdf.predict(MODEL, method, state, TS[k], US[max(k - 1, 0)])
        state, _ = cdf.update(MODEL, method, state, YS[k], US[k])
    return state


def after(method, rows):
    return go_on(method, cdf.init(MODEL, method, TS[0], key=KEY), range(rows))


def assert_identical(a, b):
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), a, b)


@over(KINDS, quick=[])
def test_online_steps_neither_compile_again_nor_keep_arrays(method, compilations):
    state = after(method, 2)
    compilations.clear()
    arrays = len(jax.live_arrays())
    state = go_on(method, state, range(2, 7))
    assert not compilations
    assert len(jax.live_arrays()) <= arrays


@over(KINDS)
def test_a_loaded_state_goes_on_as_the_saved_one_would(method, tmp_path, compilations):
    cdf.save_state(tmp_path / "state", after(method, 3))
    loaded = cdf.load_state(tmp_path / "state", MODEL, method)
    compilations.clear()
    assert_identical(go_on(method, loaded, range(3, 7)), after(method, 7))
    assert not compilations


# It reports each saved row, and spends most of its time saving, where a kill would do most harm.
RUN = """
import sys, jax, numpy as np, cdfilter_jax as cdf
from pathlib import Path
model = cdf.Model(lambda t, x, u, p: -x, 1, lambda t, x, u, p: x, 1, cdf.Gaussian(0, 1))
method, path = cdf.ParticleFilter(5000, solver=cdf.Euler(2)), Path(sys.argv[1])
def run(state, path):
    while state.t < 300:
        state = cdf.predict(model, method, state, dt=1)
        state, _ = cdf.update(model, method, state, np.sin(float(state.t)))
        cdf.save_state(path, state)
        print(int(state.t), flush=True)
if path.exists():
    run(cdf.load_state(path, model, method), path)
    path = path.with_name("unbroken.npz")
run(cdf.init(model, method, 0, key=jax.random.key(3)), path)
"""


@pytest.mark.slow
def test_a_run_that_is_killed_and_resumed_gives_the_same_numbers(tmp_path):
    command = [sys.executable, "-c", RUN, tmp_path / "state.npz"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert "20\n" in process.stdout
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = subprocess.run(command, capture_output=True, text=True, check=True)
    assert 20 < int(resumed.stdout.split()[0]) < 300
    assert_identical(*(dict(np.load(tmp_path / x)) for x in ("state.npz", "unbroken.npz")))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "stored_by"),
    [
        ("moments", cdf.EKF()),
        ("factors", cdf.UKF(square_root=True)),
        ("ensemble", cdf.EnKF(200)),
        ("particles", cdf.ParticleFilter(200)),
    ],
)
def test_files_of_each_format_version_open_whole(version, name, stored_by, tmp_path):
    """Each holds the oscillator's state after three rows. These files must never be rewritten."""
    path, exact = FORMATS / f"v{version}-{name}.npz", kalman(OSCILLATOR)
    state = cdf.load_state(path, MODEL, stored_by)
    atol = 5 / np.sqrt(200) if stored_by.draws else 1e-6
    np.testing.assert_allclose(state.mean, exact.mean[2], atol=atol)
    np.testing.assert_allclose(state.cov, exact.cov[2], atol=atol)
    assert (state.t, state.status.ok, state.key is not None) == (2, True, stored_by.draws)
    cdf.save_state(tmp_path / "again.npz", state)
    stored = dict(np.load(path)) | {"version": np.array(3)}
    if (version, name) == (1, "ensemble"):
        np.testing.assert_allclose(state.cov, stored["cov"], rtol=1e-12)
        stored["variances"] = np.diag(stored.pop("cov"))
    assert_identical(dict(np.load(tmp_path / "again.npz")), stored)


def test_a_file_that_is_cut_off_or_altered_anywhere_is_never_misread(tmp_path):
    whole, path = (FORMATS / "v1-moments.npz").read_bytes(), tmp_path / "state.npz"
    good = cdf.load_state(FORMATS / "v1-moments.npz", MODEL, EKF)
    for place in range(0, len(whole), 13):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match="cut off"):
            cdf.load_state(path, MODEL, EKF)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            state = cdf.load_state(path, MODEL, EKF)
        except ValueError:
            continue
        assert_identical(state, good)  # the archive's own dates and flags do not matter


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "UKF"}, "holds the state of UKF; `method` is EKF"),
        ({"mean": np.zeros(3)}, r"another model or count: its 'mean' has shape \(3,\)"),
        ({"mean": np.full(2, np.nan)}, "its 'mean' is not finite"),
        ({"version": 4}, "format version 4.* Upgrade"),
        ({"format": "other"}, "not a file from `save_state`"),
        ({"mean": np.array([print, 1], object)}, "damaged"),
    ],
)
def test_a_file_of_another_kind_is_refused(change, message, tmp_path):
    np.savez(tmp_path / "state.npz", **dict(np.load(FORMATS / "v1-moments.npz")) | change)
    with pytest.raises(ValueError, match=message):
        cdf.load_state(tmp_path / "state.npz", MODEL, EKF)


def test_float64_is_not_rounded_on_loading():
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64.*`jax_enable_x64`"):
        cdf.load_state(FORMATS / "v1-moments.npz", model_of(OSCILLATOR), EKF)


def test_a_failed_save_or_a_failed_state_leaves_the_old_file(tmp_path, monkeypatch):
    path, state = tmp_path / "state.npz", cdf.load_state(FORMATS / "v1-moments.npz", MODEL, EKF)
    path.write_bytes(b"old")
    failed, _ = jax.jit(cdf.update)(MODEL, EKF, state, np.array([np.inf, 0]), 0.0)
    with pytest.raises(ValueError, match="has failed, and is not saved: a measurement is infinite"):
        cdf.save_state(path, failed)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        cdf.save_state(path, state)
    assert [(x.name, x.read_bytes()) for x in tmp_path.iterdir()] == [("state.npz", b"old")]


def walk(states=1):
    prior = cdf.Gaussian(np.zeros(states), 1)
    return cdf.Model(lambda t, x, u, p: 0 * x, 1, lambda t, x, u, p: x[0], 1, prior)


def test_the_jitted_clock_in_float32_is_exact_by_durations_and_loud_by_times():
    with jax.enable_x64(False):
        model, method = walk(), cdf.EKF(solver=cdf.Euler(1))
        start = cdf.init(model, method, 1.7e9)

        def step(state, dt):
            return cdf.predict(model, method, state, dt=dt), None

        state, _ = jax.lax.scan(step, start, np.full(1000, 0.25))
        assert (state._time.precise(), state.cov[0, 0]) == (1.7e9 + 250, 251)
        to_time = jax.jit(lambda t: cdf.predict(model, method, start, t))
        assert to_time(1_700_000_003).cov[0, 0] == 4
        assert "too coarse" in to_time(1.7e9 + 100).status.message
        with pytest.raises(ValueError, match="`ts` must be finer than float32 .* row 7"):
            cdf.Data(np.float32(1.7e9 + 10 * np.arange(9)), np.zeros(9))


@over(KINDS, quick=[])
def test_keeping_the_std_keeps_no_matrix_and_changes_no_number(method):
    data = cdf.Data(TS, YS, US)
    full, lean = (cdf.filter(MODEL, method, data, key=KEY, keep=x) for x in ("cov", "std"))
    assert lean.cov is None
    assert max(x.ndim for x in jax.tree.leaves(lean)) == 2
    for part in "mean", "std", "innovation_std", "log_likelihood":
        np.testing.assert_allclose(getattr(lean, part), getattr(full, part), rtol=1e-12)
    np.testing.assert_allclose(lean.predicted.std, full.predicted.std, rtol=1e-12)


LONG, SHORT = cdf.Data(np.arange(10_000), np.zeros(10_000)), cdf.Data([0], [0])
TOO_LARGE = {
    r'160 GB, mostly for 10,000 rows .* 4 GB.*keep="std"': lambda: cdf.filter(
        walk(1000), EKF, LONG
    ),
    "the covariance of 100,000 states": lambda: cdf.filter(walk(100_000), EKF, SHORT, keep="std"),
    "640 GB, mostly for 10,000,000,000 samples.* fewer samples": lambda: cdf.init(
        walk(), cdf.ParticleFilter(10**10), 0, key=KEY
    ),
    "8.01 GB.* raise `max_bytes`": lambda: cdf.simulate(walk(100_000), LONG.ts[:9880], key=KEY),
    "limit is 1 kB": lambda: cdf.filter(walk(), EKF, LONG, max_bytes=1000),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_request_that_cannot_fit_is_refused_with_its_size(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


def test_the_limit_on_memory_can_be_raised():
    outline = jax.eval_shape(lambda: cdf.filter(walk(1000), EKF, LONG, max_bytes=2e11))
    assert outline.cov.shape == (10_000, 1000, 1000)


@pytest.mark.parametrize(
    ("name", "stored_by", "n", "features"),
    [
        ("window", cdf.MHE(2), 2, {}),
        ("algebraic", cdf.EKF(), 2, {"algebraic": lambda t, x, u, p: x[1] - x[0]}),
        ("quaternions", cdf.EKF(), 4, {"quaternions": [0]}),
    ],
)
def test_files_with_a_history_and_a_window_or_a_chart_open_whole(
    name, stored_by, n, features, tmp_path
):
    """Each has taken inputs, events and an empty row. These files must never be rewritten."""
    prior, path = cdf.Gaussian(np.eye(n)[0], 1), FORMATS / f"v3-{name}.npz"
    model = cdf.Model(lambda t, x, u, p: 0 * x, 1, lambda t, x, u, p: x[0], 1, prior, **features)
    cdf.save_state(tmp_path / "again.npz", cdf.load_state(path, model, stored_by))
    assert_identical(dict(np.load(tmp_path / "again.npz")), dict(np.load(path)))
