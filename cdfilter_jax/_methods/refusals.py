"""The features that some methods refuse, and why. docs/features.md has the whole table."""

import enum


class Feature(enum.Enum):
    """Something that a model has, or that a call asks for."""

    CONSTRAINTS = enum.auto()
    DENSITY = enum.auto()
    QUATERNIONS = enum.auto()
    RANDOM_EFFECTS = enum.auto()
    KEEP_PARTICLES = enum.auto()
    ITERATED_SMOOTHING = enum.auto()
    LAG = enum.auto()
    PATHS = enum.auto()


NO_CONSTRAINTS = {
    Feature.CONSTRAINTS: "{method} cannot keep the model's `constraints`, since it does not search "
    "for a path. Use `MHE`, or leave them out."
}
NO_DENSITY = {
    Feature.DENSITY: "{method} cannot use the model's `measurement_log_density`, since its update "
    "needs Gaussian noise. Use another filter, or leave the density out."
}
NO_SAMPLE = {
    Feature.KEEP_PARTICLES: "`keep_particles` needs EnKF or ParticleFilter; got {method}, which "
    "has no sample."
}
NO_ITERATED_SMOOTHING = {
    Feature.ITERATED_SMOOTHING: "`iterations` must be 1 for {method}, which linearises nothing or "
    "iterates by itself. Iterated smoothing needs EKF, UKF or AugmentedUKF."
}

MISSING_SETTINGS = {
    "square_root": "{method} takes no `square_root`, since it is not a Gaussian filter. Use EKF, "
    "UKF or AugmentedUKF, or leave it out.",
    "iterations": "{method} takes no `iterations`, since it is not a Gaussian filter. Use EKF, UKF "
    "or AugmentedUKF, or leave it out.",
    "parallel": "{method} takes no `parallel`, since it filters the rows in turn. Use "
    "`EKF(parallel=True)` for a linear model, or leave it out.",
}
"""The errors for a method that is given a setting which only some others have."""
