"""The study, against figures from an independent NumPy implementation."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from linear import KEY

import cdfilter_jax as cdf
from cdfilter_jax.examples import _command, four_tank

MAPES = {
    "EKF": (2.51, 11.1),
    "UKF (step)": (2.72, 14.1),
    "UKF (interval)": (2.51, 11.1),
    "EnKF": (2.50, 11.0),
    "PF": (2.89, 11.5),
}


@pytest.fixture
def record(data_file):
    table = np.genfromtxt(data_file("four_tank_run.csv"), delimiter=",", skip_header=1)
    return cdf.Data(table[:, 0], table[:, 3:7], table[:, 1:3])


def test_the_ekf_on_the_reference_run(record):
    estimate = cdf.filter(*four_tank.filters()["EKF"], record)
    last = [38992.1022, 39148.7568, 11678.8522, 21575.3688, 197.0106, 302.8342]
    np.testing.assert_allclose(estimate.mean[-1], last, rtol=0, atol=5e-5)
    assert estimate.log_likelihood == pytest.approx(-1114.214658, abs=5e-7)


def test_the_default_solver_on_the_reference_run(record):
    estimate = cdf.filter(four_tank.model(), cdf.EKF(), record)
    assert estimate.log_likelihood == pytest.approx(-1114.262450, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("UKF (step)", [38994.81, 39152.27, 11562.49, 21454.02, 182.79, 297.45]),
        ("UKF (interval)", [38984.73, 39145.45, 11683.34, 21577.20, 196.88, 302.69]),
    ],
)
def test_the_augmented_ukfs_on_the_reference_run(record, name, last):
    estimate = cdf.filter(*four_tank.filters()[name], record)
    np.testing.assert_allclose(estimate.mean[-1], last, rtol=0, atol=5e-3)


def test_the_plant_runs_the_reference_schedule(record):
    run = four_tank.simulate(KEY)
    np.testing.assert_array_equal(run.data.ts, record.ts)
    np.testing.assert_array_equal(run.data.us, record.us)
    np.testing.assert_array_equal(np.isnan(run.ys), np.isnan(record.ys))
    assert run.xs[0].tolist() == [5000, 5000, 5000, 5000, 100, 200]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command_reproduces_the_study(tmp_path):
    command = [
        Path(sys.executable).with_name("cdfilter-four-tank"),
        "--out=new",
        "--runs=20",
        "--device=cpu",
    ]
    environment = {**os.environ, "XLA_FLAGS": ""}
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    with (tmp_path / "new" / "table.csv").open() as file:
        rows = {row["filter"]: row for row in csv.DictReader(file)}
    assert rows.keys() == MAPES.keys()
    for name, row in rows.items():
        found = [float(row[f"mape_{part}_percent_mean"]) for part in "xd"]
        np.testing.assert_allclose(found, MAPES[name], rtol=0.1, err_msg=name)
        assert f"{found[0]:.2f} ± {float(row['mape_x_percent_std']):.2f}" in printed.stdout
    assert rows["PF"]["mape_d_percent_paper"] == "13.7"
    assert rows["PF"]["device"] in printed.stdout
    assert "20/20" in printed.stderr
    assert matplotlib.image.imread(tmp_path / "new" / "states.png").std() > 0.05


@pytest.mark.parametrize(
    "flag", ["--runs=0", "--runs=two", "--seed=-1", f"--out={__file__}", "--device=abacus"]
)
def test_the_command_refuses_a_bad_flag_before_it_works(flag, capsys):
    with pytest.raises(SystemExit):
        _command.main([flag])
    assert f"argument {flag.split('=')[0]}" in capsys.readouterr().err
