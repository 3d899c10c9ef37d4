"""Estimate the two upper levels of a real four-tank rig from the two lower ones.

Run it with `python -m cdfilter_jax.examples.rig`, or copy it as a start for a model of your own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import cdfilter_jax as cdf
from cdfilter_jax.examples import load_quadruple_tank

__all__: list[str] = []

AREA, PUMP_GAIN, SPLIT, GRAVITY = 4.9, 0.56, 0.3, 981.0  # cm², cm³/(V s), fraction, cm/s²
OUTLETS = np.array([0.026567, 0.027139, 0.03, 0.03])  # cm²


def drift(
    t: Float[Array, ""], levels: Float[Array, "4"], voltages: Float[Array, "2"], p: None
) -> Float[Array, "4"]:
    """Each pump feeds a lower tank and the upper tank that drains into the other lower one."""
    out = OUTLETS * jnp.sqrt(2 * GRAVITY * jnp.maximum(levels, 0))  # a sample can start below 0
    pumped = PUMP_GAIN * voltages
    inflow = jnp.concatenate([SPLIT * pumped + out[2:], (1 - SPLIT) * pumped[::-1]])
    return (inflow - out) / AREA


def rig_model() -> cdf.Model:
    """The rig with sensors on the lower tanks alone."""
    return cdf.Model(
        drift=drift,
        diffusion=0.02,
        measurement=lambda t, levels, voltages, p: levels[:2],
        measurement_cov=[0.05**2, 0.12**2],
        prior=cdf.Gaussian(mean=[5, 5, 4, 4], cov=1),
    )


def main() -> None:
    """Print each filter's errors against the hidden sensors, and save `rig.png`."""
    from matplotlib.figure import Figure

    jax.config.update("jax_enable_x64", True)
    ts, voltages, levels = load_quadruple_tank()
    model, data, hidden = rig_model(), cdf.Data(ts, levels[:, :2], voltages), levels[:, 2:]

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots(2, sharex=True)
    for tank, axis in enumerate(axes):
        axis.plot(ts, hidden[:, tank], color="0.7", label="hidden sensor")
        axis.set_ylabel(f"level of tank {tank + 3} (cm)")

    print("filter          log-likelihood   RMSE from 20 s on, tanks 3 and 4 (cm)")
    for method in cdf.EKF(), cdf.UKF(), cdf.AugmentedUKF(), cdf.EnKF(250), cdf.ParticleFilter(2000):
        estimate = cdf.filter(model, method, data, key=jax.random.key(0))
        name, upper = type(method).__name__, np.asarray(estimate.mean[:, 2:])
        errors = np.sqrt(np.mean((upper - hidden)[ts >= 20] ** 2, axis=0))
        print(f"{name:16}{estimate.log_likelihood:14.4f}   {errors[0]:.3f}  {errors[1]:.3f}")
        for tank, axis in enumerate(axes):
            axis.plot(ts, upper[:, tank], linewidth=1, label=name)

    axes[0].legend(ncols=3)
    axes[1].set_xlabel("time (s)")
    figure.savefig("rig.png", dpi=110)
    print("Saved rig.png")


if __name__ == "__main__":
    main()
