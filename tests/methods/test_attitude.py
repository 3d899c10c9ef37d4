"""Models with quaternions, against a multiplicative EKF that is derived by hand."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear import KEY, central_difference, over
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation
from scipy.stats import chi2, multivariate_normal

import cdfilter_jax as cdf
from cdfilter_jax import quaternion
from cdfilter_jax.examples import load_broad

DIRECTIONS = np.array([[0.0, 0.0, 1.0], [0.6, 0.0, -0.8]])


def of(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


def as_rotation(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


def drift(t, x, u, p):
    return jnp.concatenate([quaternion.rate(x[:4], u - x[4:]), jnp.zeros(3)])


def diffusion(t, x, u, p):
    return jnp.concatenate([jnp.full(4, p["gyro"] / 2), jnp.full(3, p["drift"])])


def measurement(t, x, u, p):
    return quaternion.rotate(quaternion.conjugate(x[:4]), p["directions"]).ravel()


def measurement_cov(t, x, u, p):
    return jnp.repeat(p["sensors"] ** 2, 3)


def prior(p):
    variances = jnp.concatenate([jnp.full(4, p["angle"] ** 2 / 4), jnp.full(3, p["bias"] ** 2)])
    return cdf.Gaussian(jnp.concatenate([p["q"], jnp.zeros(3)]), variances)


def knock(t, x, u, p, angles):
    return x.at[:4].set(quaternion.multiply(x[:4], quaternion.from_rotation_vector(angles)))


def imu(q, size=1.0, **changes):
    """An attitude and a gyroscope's bias. `size` scales every error."""
    errors = {
        "gyro": 0.1,
        "drift": 0.01,
        "sensors": np.array([0.3, 0.4]),
        "angle": 0.3,
        "bias": 0.05,
    }
    params = {name: size * x for name, x in errors.items()} | {"q": q, "directions": DIRECTIONS}
    return cdf.Model(
        *(drift, diffusion, measurement, measurement_cov, prior, params | changes),
        quaternions=[0],
        jump=knock,
    )


def cross(v):
    return np.cross(np.eye(3), v)


def by_hand(p, data):
    """The filter and its smoother on the errors (θ, bias), as attitudes and covariances."""
    p = jax.tree.map(np.asarray, p)
    ts, ys, us, events = map(np.asarray, (data.ts, data.ys, data.us, data.events))
    turn, bias, total, rows = as_rotation(p["q"]), np.zeros(3), 0, []
    P = np.diag(np.repeat([p["angle"], p["bias"]], 3) ** 2)
    noise, R = (np.diag(np.repeat(x, 3) ** 2) for x in ([p["gyro"], p["drift"]], p["sensors"]))
    for k, y in enumerate(ys):
        transition = np.eye(6)
        if k:
            if np.isfinite(events[k - 1]).all():
                knocked = Rotation.from_rotvec(np.array(events[k - 1]))
                turn, transition = turn * knocked, block_diag(knocked.as_matrix().T, np.eye(3))
            rate, gap = us[k - 1] - bias, ts[k] - ts[k - 1]
            A = np.block([[-cross(rate), -np.eye(3)], [np.zeros((3, 6))]])
            loan = expm(np.block([[-A, noise], [0 * A, A.T]]) * gap)
            transition = loan[6:, 6:].T @ transition
            P = transition @ P @ transition.T + loan[6:, 6:].T @ loan[:6, 6:]
            turn = turn * Rotation.from_rotvec(rate * gap)
        seen, predicted, before = (
            ~np.isnan(y),
            turn.inv().apply(np.array(p["directions"])),
            (turn, P),
        )
        H = np.hstack([np.vstack([cross(x) for x in predicted]), np.zeros((6, 3))])[seen]
        e, S = (y - predicted.ravel())[seen], H @ P @ H.T + R[seen][:, seen]
        K = P @ H.T @ np.linalg.inv(S)
        total += multivariate_normal.logpdf(e, cov=S) if seen.any() else 0
        error, P = K @ e, P - K @ S @ K.T
        rows.append((*before, transition, error, P))
        turn, bias = turn * Rotation.from_rotvec(error[:3]), bias + error[3:]
        P = reset(error) @ P @ reset(error).T

    smoothed = [rows[-1][3:]]
    for (*_, error, P), (_, later_P, transition, *_) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        J = P @ (transition @ reset(error)).T @ np.linalg.inv(later_P)
        smoothed.insert(0, (error + J @ smoothed[0][0], P + J @ (smoothed[0][1] - later_P) @ J.T))

    def attitudes(errors):
        pairs = list(zip(rows, errors, strict=True))
        turns = [of(row[0] * Rotation.from_rotvec(e[:3])) for row, (e, _) in pairs]
        return np.array(turns), np.array([(reset(e) @ P @ reset(e).T)[:3, :3] for e, P in errors])

    return attitudes([row[3:] for row in rows]), attitudes(smoothed), total


def reset(error):
    """The right Jacobian of the rotation group, ∫ exp(-s [θ]×) ds, beside the bias's identity."""
    block = np.block([[-cross(error[:3]), np.eye(3)], [np.zeros((3, 6))]])
    return block_diag(expm(block)[:3, 3:], np.eye(3))


START = of(Rotation.from_rotvec([2.0, -1.0, 0.5]))


def record(size, third_time=0.4):
    """It turns by up to several revolutions between two rows, and is knocked round once."""
    rng, ts = np.random.default_rng(1), np.array([0, 0.4, third_time, 1.0, 4.5, 4.6, 5.5])
    us, events = 2 * rng.normal(size=(7, 3)), np.full((7, 3), np.nan)
    events[3], turn, ys = [0, 3.0, 0.5], as_rotation(START), []
    for k, gap in enumerate(np.diff(ts, append=6)):
        ys.append(turn.inv().apply(DIRECTIONS).ravel() + 0.3 * size * rng.normal(size=6))
        turn = (
            turn
            * Rotation.from_rotvec(np.nan_to_num(events[k]))
            * Rotation.from_rotvec(us[k] * gap)
        )
    ys = np.array(ys)
    ys[1, :3], ys[5] = np.nan, np.nan
    return cdf.Data(ts, ys, us, events=events)


def assert_attitudes(estimate, expected, size, tolerance):
    q, cov = np.asarray(estimate.mean[:, :4]), np.asarray(estimate.cov[:, :4, :4])
    np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1, rtol=0, atol=1e-15)
    np.testing.assert_allclose(np.einsum("kij,kj->ki", cov, q), 0, atol=1e-15)
    angles = (as_rotation(q).inv() * as_rotation(expected[0])).magnitude()
    np.testing.assert_allclose(angles / (0.3 * size), 0, atol=tolerance)
    found = quaternion.error_cov(q, cov)
    np.testing.assert_allclose((found - expected[1]) / (0.3 * size) ** 2, 0, atol=tolerance)


@pytest.mark.slow
def test_the_ekf_and_its_smoother_are_the_multiplicative_ones():
    """Rows at one time share a reset, which differs in the second order, so there are none."""
    model, data = imu(START), record(1.0, third_time=0.5)
    _, smoothed, log_likelihood = by_hand(model.params, data)
    estimate = cdf.smooth(model, cdf.EKF(), data)
    assert_attitudes(estimate, smoothed, 1, 1e-5)
    assert estimate.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)


OTHERS = {
    "UKF": cdf.UKF(solver=cdf.RK4(100)),
    "AugmentedUKF": cdf.AugmentedUKF(solver=cdf.RK4(100)),
    "EnKF": cdf.EnKF(4000, solver=cdf.RK4(50)),
    "ParticleFilter": cdf.ParticleFilter(20_000, solver=cdf.RK4(50)),
}


@over(OTHERS, quick=[])
def test_with_small_errors_every_smoother_agrees_and_minus_q_changes_only_the_sign(method):
    """The augmented UKF's steady noise averages out over a turn, so it gets none."""
    size, data = 0.01, record(0.01)
    quiet = {"gyro": 0.0, "drift": 0.0} if isinstance(method, cdf.AugmentedUKF) else {}
    models = [imu(sign * START, size, **quiet) for sign in (1, -1)]
    plus, minus = (cdf.smooth(x, method, data, key=KEY, paths=3) for x in models)
    assert_attitudes(plus, by_hand(models[0].params, data)[1], size, 0.15 if method.draws else 0.01)
    signs = np.repeat([-1, 1], [4, 3])
    np.testing.assert_allclose(np.asarray(minus.paths) * signs, plus.paths, atol=1e-12)
    np.testing.assert_allclose(np.asarray(minus.mean) * signs, plus.mean, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(plus.paths[..., :4], axis=-1), 1, atol=1e-15)


def two_bodies(sigma):
    """Two attitudes that diffuse, on either side of a level that falls to its bound."""
    mean = np.array([1, 0, 0, 0, 1, 0, 3, 0, 4.0])
    return cdf.Model(
        lambda t, x, u, p: x.at[4].set(-1.0),  # the part along a quaternion is dropped
        lambda t, x, u, p: jnp.full(9, p).at[4].set(0),
        lambda t, x, u, p: x[5:] @ x[:4],
        0.1,
        cdf.Gaussian(mean, 0),
        sigma,
        bounds=(np.where(np.arange(9) == 4, 0, -np.inf), np.inf),
        quaternions=[5, 0],
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_samples_diffuse_on_the_sphere():
    """Brownian motion on the 3-sphere has E[q] = exp(-3 σ² t / 2) q₀."""
    model, method = two_bodies(0.3), cdf.ParticleFilter(4000)
    future = cdf.forecast(model, method, cdf.init(model, method, 0, key=KEY), [2.0])
    runs = jax.vmap(lambda key: cdf.simulate(model, [0, 2], key=key, solver=cdf.Euler(100)).xs[1])
    start = np.array([1, 0, 0, 0, 0, 0, 0.6, 0, 0.8])
    for points in future.particles[0], runs(jax.random.split(KEY, 4000)):
        np.testing.assert_allclose(np.linalg.norm(points[:, 5:], axis=1), 1, atol=1e-15)
        np.testing.assert_allclose(points.mean(axis=0), np.exp(-0.27) * start, atol=0.03)
    np.testing.assert_allclose(future.mean[0], start, atol=0.04)


@pytest.mark.slow
def test_the_gradient_holds_at_no_rotation():
    data = cdf.Data([0, 1, 2], np.tile(DIRECTIONS.ravel(), (3, 1)), np.zeros((3, 3)))
    method, still = cdf.EKF(solver=cdf.RK4(1)), np.array([1.0, 0, 0, 0])

    def likelihood(shift):
        return cdf.log_likelihood(imu(still, gyro=0.1 + shift), method, data)

    def expected(shift):
        no_events = cdf.Data(data.ts, data.ys, data.us, events=np.full((3, 3), np.nan))
        return by_hand(imu(still, gyro=0.1 + shift).params, no_events)[2]

    assert jax.jit(jax.grad(likelihood))(0.0) == pytest.approx(
        central_difference(expected), rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_tumbling_runs_that_start_30_degrees_off_settle_into_their_band():
    ts, rng = np.arange(200) / 20, np.random.default_rng(2)
    us = np.column_stack([2 * np.sin(ts), 3 * np.cos(0.7 * ts), 1 + 0 * ts])
    off = Rotation.from_rotvec(np.radians(30) * Rotation.random(200, rng).apply([1, 0, 0]))

    def run(q, key):
        truth = cdf.simulate(imu(START, 0.1, angle=0.0), ts, us, key=key, solver=cdf.RK4(4))
        model = imu(q, 0.1, angle=np.radians(30))
        return cdf.filter(model, cdf.EKF(solver=cdf.RK4(2)), truth.data), truth.xs

    runs = jax.jit(jax.vmap(run))(of(as_rotation(START) * off), jax.random.split(KEY, 200))
    (estimates, xs), settled = jax.tree.map(np.asarray, runs), np.s_[:, 100::10]
    q = estimates.mean[settled][..., :4]
    errors = (
        as_rotation(q.reshape(-1, 4)).inv() * as_rotation(xs[settled][..., :4].reshape(-1, 4))
    ).as_rotvec()
    cov = np.reshape(quaternion.error_cov(q, estimates.cov[settled][..., :4, :4]), (-1, 3, 3))
    nees = np.einsum("ki,kij,kj->k", errors, np.linalg.inv(cov), errors).reshape(200, -1)
    low, high = chi2.interval(0.999, 600)
    assert ((low < nees.sum(axis=0)) & (nees.sum(axis=0) < high)).all()

    first, attitudes = jax.tree.map(lambda x: x[0], runs[0]), np.array(-xs[0])
    attitudes[:, 4:] = np.nan
    accuracy = cdf.diagnose(first, attitudes).accuracy
    np.testing.assert_allclose(accuracy.nees.value[100::10], nees[0], rtol=1e-8)
    assert (accuracy.nees.freedom == 3).all()
    angles = (as_rotation(first.mean[:, :4]).inv() * as_rotation(xs[0, :, :4])).magnitude()
    assert accuracy.rmse[0] == pytest.approx(np.sqrt(np.mean(angles**2)))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_broad_records_give_an_independent_filter_s_errors(data_file):
    for speed, name, expected in ("slow", "broad_02.mat", 1.726), ("fast", "broad_07.mat", 1.744):
        data_file(name)
        ts, gyroscope, accelerometer, magnetometer, truth, moving = load_broad(speed)
        up, field = accelerometer[:500].mean(axis=0), magnetometer[:500].mean(axis=0)
        start = Rotation.align_vectors([[0, 0, 1], [0, 1, 0]], [up, field], [np.inf, 1])[0]
        model = imu(
            of(start),
            **{"gyro": 2e-3, "drift": 1e-5, "angle": 0.05, "bias": 0.01},
            **{"sensors": np.array([5.0, 30.0]), "directions": start.apply([up, field])},
        )
        data = cdf.Data(ts, np.hstack([accelerometer, magnetometer]), np.roll(gyroscope, -1, 0))
        q = np.asarray(cdf.filter(model, cdf.EKF(solver=cdf.RK4(1)), data, keep="std").mean[:, :4])
        np.testing.assert_allclose(np.linalg.norm(q, axis=1), 1, rtol=0, atol=1e-15)
        scored = moving & np.isfinite(truth).all(axis=1)
        angles = (as_rotation(q[scored]).inv() * as_rotation(truth[scored])).magnitude()
        assert np.degrees(np.sqrt(np.mean(angles**2))) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": cdf.Gaussian(np.zeros(9), 1)}, r"length zero at x\[0:4\]"),
        ({"quaternions": [0, 1, 2, 3]}, "overlap: the one at 0 .* another starts at 1"),
        ({"quaternions": [6]}, "starts at 6, and the prior has 9"),
        ({"bounds": (0, np.inf)}, r"`bounds` must be infinite at the quaternion x\[0:4\]"),
    ],
)
def test_a_wrong_quaternion_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(two_bodies(0.1), **change)


def test_a_traced_quaternion_of_length_zero_is_named():
    with pytest.raises(cdf.FilterError, match="quaternion has length zero"):
        cdf.init(imu(np.zeros(4)), cdf.EKF(), 0)
