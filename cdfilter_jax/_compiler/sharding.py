"""Tells XLA which devices hold an array. With no sharding, both functions do nothing."""

from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import PyTree


def sharded(tree: PyTree, sharding: NamedSharding | None) -> PyTree:
    """Split arrays over devices. XLA then splits the work around them to match."""
    if sharding is None:
        return tree
    if get_abstract_mesh().explicit_axes:
        raise ValueError(
            "`sharding` cannot be used under `jax.set_mesh` with explicit axes. Leave `set_mesh` "
            "out, or make the mesh with `axis_types` of `AxisType.Auto`."
        )
    return lax.with_sharding_constraint(tree, sharding)


def replicated(tree: PyTree, sharding: NamedSharding | None) -> PyTree:
    """Put a whole copy on each device of the mesh.

    This is for work that is too small to split, and for a cumulative sum, over which XLA takes
    quadratic time when it is split.
    """
    return sharded(tree, sharding and NamedSharding(sharding.mesh, PartitionSpec()))
