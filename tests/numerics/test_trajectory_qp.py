"""The constrained smoother's programme, against SciPy on the same one as a dense matrix."""

import jax
import numpy as np
from scipy import optimize

from cdfilter_jax._numerics import trajectory_qp as qps

ROWS, N = 12, 3


@jax.jit
def solve(qp):
    free, filtered = qps.unconstrained(qp)
    std = qps.constraint_std(qp, filtered)
    return qps.constrained(qp, free, std, 0 * std)


def test_random_programmes_with_singular_noise_and_many_active_inequalities():
    """The unknowns of the dense form are white noises z, with x = offset + response z."""
    outcomes = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        transition = np.eye(N) + 0.3 * rng.normal(size=(ROWS, N, N))
        roots = rng.normal(size=(ROWS, N, N)) * (np.arange(N) < seed % 3) * 10.0 ** -(seed % 4)
        roots[0], d = 3 * np.eye(N), 0.1 * rng.normal(size=(ROWS, N))
        H, e, C = (rng.normal(size=(ROWS, *shape)) for shape in ((1, N), (1,), (2, N)))
        c = rng.uniform(0, 0.5, (ROWS, 2))
        offsets, responses = [np.zeros(N)], [np.zeros((N, ROWS * N))]
        for k in range(ROWS):
            offsets.append(transition[k] @ offsets[-1] + d[k])
            responses.append(transition[k] @ responses[-1] + roots[k] @ np.eye(N, ROWS * N, k * N))
        offset, response = np.array(offsets[1:]), np.array(responses[1:])
        G, g = np.vstack(C @ response), (c + (C @ offset[..., None])[..., 0]).ravel()
        M, misfit = (H @ response)[:, 0] / 0.1, (e - (H @ offset[..., None])[..., 0])[:, 0] / 0.1

        sensors = qps.Sensors(H, e, np.full((ROWS, 1), 0.01), np.ones((ROWS, 1), bool))
        found, infeasible = solve(qps.TrajectoryQP(transition, d, roots @ roots.mT, sensors, C, c))
        feasible = optimize.linprog(0 * G[0], -G, g, bounds=(None, None)).success
        assert infeasible.any() != feasible, seed
        outcomes.append(feasible)
        if feasible:  # the dual is a non-negative least-squares problem, after Lawson and Hanson
            root = np.linalg.cholesky(np.linalg.inv(np.eye(ROWS * N) + M.T @ M))
            free = root @ root.T @ M.T @ misfit
            system, target = np.vstack([(G @ root).T, -(G @ free + g)]), np.eye(ROWS * N + 1)[-1]
            residual = system @ optimize.nnls(system, target, maxiter=10**4)[0] - target
            z = free - root @ residual[:-1] / residual[-1]
            np.testing.assert_allclose(found.x, offset + response @ z, atol=1e-5, err_msg=str(seed))
    assert 10 < sum(outcomes) < 55
