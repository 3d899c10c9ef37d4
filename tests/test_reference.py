"""Every public name is in the reference, and the example in its docstring runs."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import cdfilter_jax as cdf
from cdfilter_jax import examples

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (cdf, cdf.plot, cdf.quaternion, cdf.random, examples, examples.four_tank)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
FILES = {
    examples.load_broad: "broad_02.mat",
    examples.load_phenobarbital: "pheno.dta",
    examples.load_quadruple_tank: "quadruple_tank.mat",
    examples.load_test_house: "armadillo.csv",
    examples.load_cascaded_tanks: "cascaded_tanks.csv",
}


def run(item, names):
    """Run the examples of an object and its methods, as a reader would, and return their names."""
    runner = doctest.DocTestRunner(optionflags=doctest.IGNORE_EXCEPTION_DETAIL)
    tests = doctest.DocTestFinder(recurse=item is not cdf).find(item, globs=names)
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.printoptions(precision=3, suppress=True),
    ):
        assert not sum(runner.run(test, clear_globs=False).failed for test in tests)
    return tests[0].globs


@pytest.fixture(scope="module")
def names():
    return run(cdf.posterior, run(cdf.fit, run(cdf, {})))


def test_each_name_has_an_example_and_a_place():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: (\S+)", page, re.MULTILINE))
    assert [x for x in PUBLIC if x not in listed and "four_tank" not in x] == []
    assert [x for x, item in PUBLIC.items() if ">>>" not in item.__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_s_example_gives_what_it_shows(name, names, data_file, tmp_path, monkeypatch):
    if PUBLIC[name] in FILES:
        data_file(FILES[PUBLIC[name]])
    monkeypatch.chdir(tmp_path)
    run(PUBLIC[name], names)
