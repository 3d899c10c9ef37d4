import math
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]


def run_examples(page):
    """Run a page's Python as a reader would: in float32, with JAX's usual promotion rules."""
    names = {}
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        text = (ROOT / page).read_text(encoding="utf-8")
        exec("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def test_the_readme_s_example_beats_its_sensor():
    names = run_examples("README.md")
    truth = names["truth"]
    error = abs(names["estimate"].mean - truth.xs).mean()
    assert error < 0.8 * abs(truth.ys - truth.xs).mean()


@pytest.mark.slow
def test_the_manual_s_examples_run():
    names = run_examples("docs/models.md")
    assert abs(float(names["slope"])) > 0
    assert [float(names[x]) for x in ("level", "derivative")] == pytest.approx(
        [10 - 10 * math.exp(-0.75), -3 * math.exp(-0.75)], rel=1e-5
    )
    assert run_examples("docs/speed.md")["explanation"].fast


def test_the_pages_on_data_and_online_filtering_run():
    names = run_examples("docs/data.md")
    assert names["table"]["dipstick_innovation"].notna().tolist() == [False, True, False, False]
    assert names["scores"].shape == (2,)
    names = run_examples("docs/online.md")
    assert names["resumed"].mean == names["state"].mean
    assert names["resumed"]._time.precise() == 1.7e9 + 2


@pytest.mark.slow
def test_the_page_on_fitting_finds_the_truth():
    names = run_examples("docs/fitting.md")
    fit = names["fit"]
    assert fit.converged
    with jax.enable_x64(False):
        assert abs(fit.params["tau"] - 5) < 4 * fit.std_error["tau"]
    assert names["checks"].accuracy.coverage[0] > 0.8


@pytest.mark.slow
def test_the_pages_on_smoothing_and_samples_run():
    names = run_examples("docs/smoothing.md")
    assert (names["past"].std[:-1] < names["now"].std[:-1]).all()
    assert names["past"].paths.shape == (20, 41, 1)
    assert (names["slopes"][:-1] > 0).all()
    names = run_examples("docs/samples.md")
    assert names["estimate"].std[-1].mean() < 0.5
    assert (names["low"] < names["high"]).all()


def test_links_lead_to_files():
    targets = [
        page.parent / target
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert targets
    assert [x for x in targets if not x.exists()] == []
