"""The GPU form, run on the CPU, against the code that it was made from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from linear import KEY, assert_equal_trees

import cdfilter_jax as cdf
from cdfilter_jax._compiler import is_unperturbed, jit
from cdfilter_jax._compiler.gpu.form import GpuForm
from cdfilter_jax._compiler.tracing import contains


def rewritten(function, *args, max_bytes=1e9):
    """Check the GPU form's values, and give its trace."""
    form = jax.jit(lambda *args: GpuForm(max_bytes).call(function, *args))
    assert_equal_trees(form(*args), jax.jit(function)(*args))
    return form.trace(*args).jaxpr.jaxpr


def has(jaxpr, name):
    return contains(jaxpr, lambda eqn: eqn.primitive.name == name)


@pytest.mark.parametrize(
    ("length", "reverse", "results"),
    [(0, False, 12), (5, True, 2), (23, True, 2), (23, True, 12), (23, False, 12), (40, False, 12)],
)
def test_a_loop_of_scalars_keeps_its_values_at_any_length(length, reverse, results):
    def step(carry, row):
        count, x, y, largest, was_negative = carry
        carry = count + 1, x + jnp.sin(y) * row, y - x / 9, jnp.maximum(largest, x), x < 0
        return carry, [x * k + y * row + count.astype(float) for k in range(results)]

    def loop(rows):
        start = jnp.int32(0), jnp.float64(1), jnp.float64(2), jnp.float64(0), jnp.array(False)
        return lax.scan(step, start, rows, reverse=reverse)

    rewritten(loop, jnp.linspace(-1, 1, length))


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 23])
def test_a_loop_that_draws_from_its_counter_keeps_its_values(count):
    def step(index, x):
        return x * jax.random.normal(jax.random.fold_in(KEY, index), x.shape) + 1

    rewritten(lambda x: lax.fori_loop(3, 3 + count, step, x), jnp.arange(5.0))
    rewritten(lambda x: lax.fori_loop(3, 3 + count, step, x), jnp.float64(2))


def mapped(scale, rows):
    return lax.map(lambda row: jnp.sum(jnp.sin(jnp.outer(row, row) * scale)), rows)


def test_a_map_and_its_gradient_lose_their_loops():
    rows = jnp.linspace(0, 1, 1000).reshape(50, 20)
    assert not has(rewritten(mapped, 0.7, rows), "scan")
    assert not has(rewritten(jax.grad(lambda x: mapped(x, rows).sum()), 0.7), "scan")


def test_a_map_takes_batches_that_fit_in_the_memory_limit():
    rows, limit = jnp.linspace(0, 1, 1060).reshape(53, 20), 100_000
    for function in mapped, jax.grad(lambda *x: mapped(*x).sum()):
        jaxpr = rewritten(function, 0.7, rows, max_bytes=limit)
        assert has(jaxpr, "scan")
    form = jax.jit(lambda rows: GpuForm(limit).call(mapped, 0.7, rows))
    assert form.lower(rows).compile().memory_analysis().temp_size_in_bytes < limit
    assert contains(form.trace(rows).jaxpr, lambda x: len(x.outvars[0].aval.shape) == 3)


@pytest.mark.parametrize(
    "step",
    [
        pytest.param(lambda sums, x: ((sums[0] + x, sums[1]), sums[0]), id="a running sum"),
        pytest.param(lambda sums, x: ((sums[1] + x, sums[0] - x), x), id="sums that swap"),
        pytest.param(lambda sums, x: ((sums[0] + sums[0], sums[1]), x), id="a doubling"),
        pytest.param(lambda sums, x: ((sums[0] + sums[1], sums[1] + x), x), id="a sum of sums"),
    ],
)
def test_rounds_that_read_each_other_stay_in_order_in_both_directions(step):
    def total(start, rows):
        end, results = lax.scan(step, (start, 2 * start), rows)
        return end[0] * end[1] + jnp.sum(results**2)

    rewritten(jax.value_and_grad(total, (0, 1)), 1.5, jnp.linspace(0, 1, 19))


def test_a_branch_is_selected_unless_it_guards_a_loop_or_a_callback():
    def halved(x):
        return lax.while_loop(lambda x: jnp.abs(x) > 1, lambda x: x / 2, x)

    def on_host(x):
        return jax.pure_callback(np.log, x, x)

    for x in 5.0, -np.inf:
        for branch, is_kept in (jnp.log, False), (halved, True), (on_host, True):
            function = lambda x, branch=branch: lax.cond(x > 0, branch, jnp.sign, x)  # noqa: E731
            assert has(rewritten(function, jnp.asarray(x)), "cond") == is_kept
    rewritten(lambda x: lax.map(halved, x), jnp.array([0.5, 40, -3]))
    rewritten(lambda x: lax.map(on_host, x), jnp.array([0.5, 40, 3]))


def test_products_in_a_custom_derivative_s_rule_get_full_precision():
    product = jax.custom_jvp(lambda x: x)
    product.defjvp(lambda x, change: (x[0], x[0] @ change[0]))
    jaxpr = rewritten(jax.grad(lambda x: product(x).sum()), jnp.eye(3))
    (precision,) = (x.params["precision"] for x in jaxpr.eqns if "precision" in x.params)
    assert set(precision) == {lax.Precision.HIGHEST}


def test_a_model_s_own_products_have_full_precision_in_float32_unless_it_asks_for_less():
    def precisions():
        weights = np.eye(48, dtype=np.float32)
        drift, prior = (lambda t, x, u, p: -jnp.tanh(weights @ x)), cdf.Gaussian(np.zeros(48), 1)
        model = cdf.Model(drift, 1.0, lambda t, x, u, p: weights[:3] @ x, 1.0, prior)
        method, data = cdf.EKF(solver=cdf.Euler(2)), cdf.Data([0, 1], np.ones((2, 3)))
        program = jax.jit(lambda: cdf.filter(model, method, data).mean)
        lines = jax.export.export(program, platforms=["cuda"])().mlir_module().splitlines()
        return {"HIGHEST" in x for x in lines if "stablehlo.dot_general" in x}

    with jax.enable_x64(False):
        assert precisions() == {True}
        with jax.default_matmul_precision("tensorfloat32"):
            assert precisions() == {True, False}


def test_the_form_can_be_turned_off(monkeypatch):
    """The GPU form computes both ways of a simple branch, and selects one result."""
    core = jit(lambda x: lax.cond(x > 0, jnp.sin, jnp.cos, x))

    def selects():
        export = jax.export.export(jax.jit(lambda x: core(x)), platforms=["cuda"])
        return "stablehlo.select" in export(1.0).mlir_module()

    monkeypatch.setenv("CDFILTER_GPU_FORM", "0")
    assert not selects()
    monkeypatch.delenv("CDFILTER_GPU_FORM")
    assert selects()


def test_a_check_that_only_a_derivative_makes_reaches_the_results(monkeypatch):
    monkeypatch.setenv("CDFILTER_GPU_FORM", "1")
    core = jit(lambda x: (jnp.sin(x), is_unperturbed(x)))
    assert core(jnp.array(0.0)) == (0, True)
    assert jax.grad(core, has_aux=True)(0.0) == (1, False)
