"""The real rig and its loader. Downloads go to a server of the test's own, on loopback."""

import hashlib
import http.server
import threading
from functools import partial

import jax
import numpy as np
import pytest
import scipy.io

import cdfilter_jax as cdf
from cdfilter_jax.examples import _datasets, load_quadruple_tank, rig


def test_the_ekf_gives_the_independent_values(data_file):
    data_file("quadruple_tank.mat")
    ts, voltages, levels = load_quadruple_tank()
    estimate = cdf.filter(rig.rig_model(), cdf.EKF(), cdf.Data(ts, levels[:, :2], voltages))
    assert estimate.log_likelihood == pytest.approx(3258.8915, abs=5e-5)
    np.testing.assert_allclose(estimate.mean[-1], [6.96389, 6.68066, 2.67489, 2.81033], atol=5e-6)


@pytest.mark.slow
def test_the_example_finds_the_hidden_levels(data_file, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CDFILTER_DATA", str(data_file("quadruple_tank.mat").resolve().parent))
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"):
        rig.main()
    rows = {name: rest for name, *rest in map(str.split, capsys.readouterr().out.splitlines())}
    assert rows["EKF"] == ["3258.8915", "0.039", "0.111"]
    for name in "UKF", "AugmentedUKF", "EnKF", "ParticleFilter":
        assert max(map(float, rows[name][1:])) < 0.2  # the prior is off by almost 2 cm
    assert (tmp_path / "rig.png").stat().st_size > 10_000


@pytest.fixture
def published(tmp_path, monkeypatch):
    """A made-up record on a server, in place of the published one."""
    path = tmp_path / "served.mat"
    names = ["t", "u1_d", "u2_d", "y1_d", "y2_d", "y3_d", "y4_d"]
    scipy.io.savemat(
        path, {name: 100 * i + np.arange(21.0)[:, None] for i, name in enumerate(names)}
    )
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        source = _datasets._QUADRUPLE_TANK._replace(
            url=f"http://127.0.0.1:{server.server_port}/served.mat",
            sha256=hashlib.sha256(path.read_bytes()).hexdigest(),
        )
        monkeypatch.setattr(_datasets, "_QUADRUPLE_TANK", source)
        monkeypatch.setenv("CDFILTER_DATA", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield path, server
        server.shutdown()


def test_the_record_is_downloaded_once(published):
    load_quadruple_tank()
    published[0].unlink()
    ts, voltages, levels = load_quadruple_tank()
    assert ts.tolist() == [0, 10, 20]
    assert [*voltages[1], *levels[1]] == [110, 210, 310, 410, 510, 610]


@pytest.mark.parametrize("fault", ["gone", "altered", "hung up"])
def test_a_failed_download_says_which_file_to_put_where(published, tmp_path, fault):
    path, server = published
    if fault == "gone":
        path.unlink()
    elif fault == "altered":
        path.write_bytes(b"<html>Sign in to the network</html>")
    else:
        server.verify_request = lambda *_: False
    with pytest.raises(FileNotFoundError, match="served.mat") as caught:
        load_quadruple_tank()
    assert str(tmp_path / "cache" / "quadruple_tank.mat") in str(caught.value)
    assert not list((tmp_path / "cache").iterdir())


def test_a_different_file_of_that_name_is_refused_and_kept(published, tmp_path):
    own = tmp_path / "cache" / "quadruple_tank.mat"
    own.parent.mkdir()
    own.write_text("my own measurements")
    with pytest.raises(ValueError, match="is not the published file"):
        load_quadruple_tank()
    assert own.read_text() == "my own measurements"
