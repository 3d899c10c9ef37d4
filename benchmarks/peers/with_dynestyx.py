"""The posterior of predators and prey by dynestyx's continuous-time EKF and NumPyro's NUTS."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cdfilter_jax as cdf


def sampler(
    model: cdf.Model, data: cdf.Data, steps: int, warmup: int
) -> Callable[[int], np.ndarray]:
    """Give a function of a seed that returns the draws, `(chains, draws, parameters)`.

    The filter takes so many fixed steps of Tsitouras's method a row, with the least bound on their
    number and a checkpoint at each. The mass matrix is dense. Every prior is LogNormal(0, 1).
    A whole chain is compiled once, and the four run in threads: its filter fails under `pmap`.
    """
    import diffrax
    import dynestyx as dsx
    import numpyro
    from dynestyx.inference.configs.filter import ContinuousTimeEKFConfig
    from numpyro import distributions, infer

    ts, ys, names = jnp.asarray(data.ts), jnp.asarray(data.ys), sorted(model.params)
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps + 1)
    config = ContinuousTimeEKFConfig(
        diffeqsolve_dt0=float(ts[1] - ts[0]) / steps,
        diffeqsolve_max_steps=steps + 1,
        diffeqsolve_kwargs={"solver": diffrax.Tsit5(), "adjoint": adjoint},
        include_predicted_observations=False,
        record_max_elems=0,
        warn=False,
    )

    def program() -> Any:
        p = {name: numpyro.sample(name, distributions.LogNormal(0, 1)) for name in names}
        dynamics = dsx.DynamicalModel(
            initial_condition=distributions.MultivariateNormal(
                model.prior.mean, model.prior.cov * jnp.eye(2)
            ),
            state_evolution=dsx.ContinuousTimeStateEvolution(
                drift=lambda x, u, t: model.drift(t, x, u, p),
                diffusion=dsx.FullDiffusion(model.diffusion * jnp.eye(2)),
            ),
            observation_model=dsx.LinearGaussianObservation(
                H=jnp.eye(1, 2), R=p["noise"] ** 2 * jnp.eye(1)
            ),
        )
        with dsx.Filter(filter_config=config):
            return dsx.sample("f", dynamics, obs_times=ts, obs_values=ys)

    start = infer.init_to_value(values={name: model.params[name].value for name in names})
    kernel = infer.NUTS(program, dense_mass=True, init_strategy=start)

    def chain(key: jax.Array) -> jax.Array:
        mcmc = infer.MCMC(kernel, num_warmup=warmup, num_samples=1000, progress_bar=False)
        mcmc.run(key)
        return jnp.stack([mcmc.get_samples()[name] for name in names], axis=-1)

    compiled = cache(lambda: jax.jit(chain).lower(jax.random.key(0)).compile())

    def run(seed: int) -> np.ndarray:
        own, keys = compiled(), jax.random.split(jax.random.key(seed), 4)
        with ThreadPoolExecutor(os.cpu_count()) as threads:
            return np.stack(list(threads.map(lambda key: np.asarray(own(key)), keys)))

    return run
