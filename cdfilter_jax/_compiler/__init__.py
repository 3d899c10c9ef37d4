"""Everything that makes small steps fast under XLA, or that depends on JAX's internals.

Nothing here knows of filters, and no other folder tests JAX's version. Each function gives the same
numbers as the obvious code would, up to rounding, so a reader of the filters can skip this folder.
"""

from .absorbing import (
    has_singularities,
    is_finite_derivative,
    with_absorbing_derivatives,
    with_absorbing_zeros,
)
from .adjoint import Differentiated, kept_for_gradient, with_adjoint
from .arithmetic import (
    divide,
    fusion_barrier,
    fusion_barrier_on_pair,
    largest,
    matmul,
    matvec,
    quotient,
    rounded_sum,
)
from .blocks import Block, in_blocks
from .branches import choice_count, choice_sensitivities, choices
from .dependence import highest_frequency, is_affine, is_trigonometric_polynomial, reads
from .derivatives import (
    Summed,
    as_pytree,
    has_forward_mode,
    is_unperturbed,
    result_shapes,
    summed_derivatives,
    with_derivative_if,
    with_implicit_derivative,
    with_pathwise_derivative,
    with_pull_back,
    with_surrogate_derivative,
    without_derivative,
)
from .devices import MAX_BYTES, map_over_devices, replicated, sharded, spare_devices, use_all_cores
from .entrywise import entrywise
from .failed_runs import with_failure_derivatives
from .fast_path import FastPath
from .foreign_code import call_user_function
from .jacobian import Jacobian
from .jit import Function, Source, jit, read_anew
from .limits import with_one_sided_derivatives
from .loops import (
    any_in_batch,
    bounded_while,
    checkpointed,
    equal_share,
    if_any,
    map_in_batches,
    map_over_chunks,
    skipped_unless,
)
from .one_sided import at_edge
from .precision import in_float64
from .random import Seed, Words, derived_seed, sine, threefry, vectorised_length
from .scalar.layout import symmetric_field
from .scalar.program import known_zeros
from .second_order import half_squared_changes
from .threads import can_use_threads, map_in_threads, thread_count
from .tracing import perturbed, replace_by_mask, select_by_mask
from .versions import add_data_dependency, checked_indices, prefers_lapack

__all__ = [
    "MAX_BYTES",
    "Block",
    "Differentiated",
    "FastPath",
    "Function",
    "Jacobian",
    "Seed",
    "Source",
    "Summed",
    "Words",
    "add_data_dependency",
    "any_in_batch",
    "as_pytree",
    "at_edge",
    "bounded_while",
    "call_user_function",
    "can_use_threads",
    "checked_indices",
    "checkpointed",
    "choice_count",
    "choice_sensitivities",
    "choices",
    "derived_seed",
    "divide",
    "entrywise",
    "equal_share",
    "fusion_barrier",
    "fusion_barrier_on_pair",
    "half_squared_changes",
    "has_forward_mode",
    "has_singularities",
    "highest_frequency",
    "if_any",
    "in_blocks",
    "in_float64",
    "is_affine",
    "is_finite_derivative",
    "is_trigonometric_polynomial",
    "is_unperturbed",
    "jit",
    "kept_for_gradient",
    "known_zeros",
    "largest",
    "map_in_batches",
    "map_in_threads",
    "map_over_chunks",
    "map_over_devices",
    "matmul",
    "matvec",
    "perturbed",
    "prefers_lapack",
    "quotient",
    "read_anew",
    "reads",
    "replace_by_mask",
    "replicated",
    "result_shapes",
    "rounded_sum",
    "select_by_mask",
    "sharded",
    "sine",
    "skipped_unless",
    "spare_devices",
    "summed_derivatives",
    "symmetric_field",
    "thread_count",
    "threefry",
    "use_all_cores",
    "vectorised_length",
    "with_absorbing_derivatives",
    "with_absorbing_zeros",
    "with_adjoint",
    "with_derivative_if",
    "with_failure_derivatives",
    "with_implicit_derivative",
    "with_one_sided_derivatives",
    "with_pathwise_derivative",
    "with_pull_back",
    "with_surrogate_derivative",
    "without_derivative",
]
