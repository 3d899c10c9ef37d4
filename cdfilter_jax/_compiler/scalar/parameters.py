"""The parameters of JAX's primitives that the scalar rules know.

A later JAX may add one that changes what an operation means, and a rule would ignore it.
"""

from jax.extend.core import JaxprEqn

from .graph import NotScalarisable

_HARMLESS = {"accuracy", "out_sharding", "precision", "sharding", "weak_type"}
_INDEXING = "dimension_numbers indices_are_sorted mode unique_indices"
_CUSTOM = "call_jaxpr num_consts symbolic_zeros"
_KNOWN = {
    **dict.fromkeys(["argmax", "argmin"], "axes index_dtype"),
    **dict.fromkeys(["bitcast_convert_type", "convert_element_type"], "new_dtype"),
    **dict.fromkeys(["cumprod", "cumsum"], "axis reverse"),
    **{f"reduce_{x}": "axes" for x in ("and", "max", "min", "or", "prod", "sum")},
    **{
        f"scatter{x}": f"{_INDEXING} update_consts update_jaxpr"
        for x in ("", "-add", "-max", "-min", "-mul", "-sub")
    },
    **dict.fromkeys(["stack", "unstack"], "axis"),
    "broadcast_in_dim": "broadcast_dimensions shape",
    "call_hi_primitive": "_prim",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "custom_jvp_call": f"{_CUSTOM} jvp_jaxpr_fun",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vjp_call": f"{_CUSTOM} bwd fwd_jaxpr_thunk out_trees",
    "dot_general": "dimension_numbers preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} fill_value slice_sizes",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "mul": "out_dtype",
    "pad": "padding_config",
    "platform_index": "platforms",
    "polynomial": "unroll",
    "reshape": "dimensions new_sizes",
    "reshard": "concrete_mesh dst_sharding reduction_order",
    "rev": "dimensions",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_CALLS = {"jit", "remat2"}  # their parameters say how to compile a function, not what it computes


def check_parameters(eqn: JaxprEqn) -> None:
    """Refuse an operation that has a parameter which its scalar rule was not written for."""
    name = eqn.primitive.name
    unknown = eqn.params.keys() - _HARMLESS - set(_KNOWN.get(name, "").split())
    if unknown and name not in _CALLS:
        raise NotScalarisable(
            f"this version of JAX gives `{name}` the parameter `{min(unknown)}`, which its scalar "
            "form does not know"
        )
