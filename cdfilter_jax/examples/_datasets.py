"""Measured records. They belong to others, so they are downloaded rather than shipped."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io
from jaxtyping import Bool, Float

from .._data.checks import check_choice


class _Source(NamedTuple):
    name: str
    url: str
    sha256: str


_QUADRUPLE_TANK = _Source(
    "quadruple_tank.mat",
    "https://raw.githubusercontent.com/modelon-community/PyFMI/"
    "b704ebd099f4cd988fd2c6845808528498f2de1d/tests/files/Results/qt_par_est_data.mat",
    "308afd57c60e3f79a088496ef53590001ad3527d616205f8758246882548a389",
)
_TEST_HOUSE = _Source(
    "armadillo.csv",
    "https://raw.githubusercontent.com/locie/pySIP/"
    "da70d25619add47e6d16b75d95a662d2630f5547/data/armadillo/armadillo_data_H2.csv",
    "87cafaf39e414a4f732c4ed01c8c74cc69c3cbad43ab439e68a40f39b9236a16",
)
_CASCADED_TANKS = _Source(
    "cascaded_tanks.csv",
    "https://raw.githubusercontent.com/MiladBnit/GreyBox-Neural-State-Space-Normalization/"
    "5f975bad29ae2b07cbd710488175d32ad512ca10/dataBenchmark.csv",
    "7416cb2aeb97c0775f2d9fdd4be698024d49608f8b0a8e767755c5ecb2bb023c",
)
_PHENOBARBITAL = _Source(
    "pheno.dta",
    "https://raw.githubusercontent.com/pharmpy/pharmpy/"
    "435dd66ecfc0532db4b8f5de2cea0afb1ecb4d84/tests/testdata/nonmem/pheno.dta",
    "a6d327880806c79304fb93b58ab4f6399c92f55d973413db74fb0457ac96b620",
)
_BROAD = (
    "https://raw.githubusercontent.com/dlaidig/broad/"
    "7e2f8189bb4a3ac91eae32c69b6bc87f08a6e2ad/data_mat/"
)
_MOTIONS = {
    "slow": _Source(
        "broad_02.mat",
        _BROAD + "02_undisturbed_slow_rotation_B.mat",
        "2ab69f86aab5fcc018399068baaabc725bb4b53862aefbef70eaf0256da1930a",
    ),
    "fast": _Source(
        "broad_07.mat",
        _BROAD + "07_undisturbed_fast_rotation_B.mat",
        "bc1ed36ec3f8d279a3b81078d229549fd4c55ed8338e42c3bd83ab89146096b5",
    ),
    "shaking": _Source(
        "broad_16.mat",
        _BROAD + "16_undisturbed_fast_translation_B.mat",
        "fc97a89ca41c03b7f86793c20d8ce208fe085f8a1cc6e956cce03ebf3fa57c54",
    ),
    "combined": _Source(
        "broad_21.mat",
        _BROAD + "21_undisturbed_fast_combined.mat",
        "cb7be66ffc50d7d2b23abaf72a85a76925ea2db36a3fd575998811fcf68c219a",
    ),
}


def _fetch(source: _Source) -> Path:
    import pooch  # only when needed: in a notebook without widgets, importing it prints a warning

    folder = Path(os.environ.get("CDFILTER_DATA") or pooch.os_cache("cdfilter_jax")).expanduser()
    path = folder / source.name
    if path.is_file():  # pooch would overwrite a file that differs
        if pooch.file_hash(str(path)) != source.sha256:
            raise ValueError(
                f"{path} is not the published file, whose SHA-256 is {source.sha256}. "
                "Move it away, and it will be downloaded again."
            )
        return path
    try:
        return Path(pooch.retrieve(source.url, source.sha256, source.name, folder))
    except (OSError, ValueError) as error:
        raise FileNotFoundError(
            f"{source.name} is missing and could not be downloaded ({type(error).__name__}).\n"
            f"Get {source.url}\nand save it as {path}, or set CDFILTER_DATA to its folder."
        ) from error


class TankRecord(NamedTuple):
    """Times in s, pump voltages in V, and levels in cm: two lower tanks, then two upper."""

    ts: Float[np.ndarray, " 1201"]
    voltages: Float[np.ndarray, "1201 2"]
    levels: Float[np.ndarray, "1201 4"]


def load_quadruple_tank() -> TankRecord:
    """Load 120 s of a real four-tank rig, sampled at 10 Hz.

    Kristian Soltesz recorded it at 100 Hz, and it is distributed with PyFMI (LGPL-3.0). The file is
    downloaded once, checked against its SHA-256, and kept in the folder that `CDFILTER_DATA` names,
    or else in the user's cache.

    Returns:
        The times `ts` `(1201,)` in s, the pumps' `voltages` `(1201, 2)` in V, and the `levels`
        `(1201, 4)` in cm, of the two lower tanks and then the two upper ones.

    Raises:
        FileNotFoundError: if it is not there and cannot be downloaded; it says what to put where.
        ValueError: if the file that is there is not the published one.

    Examples:
        >>> from cdfilter_jax.examples import load_quadruple_tank
        >>> load_quadruple_tank().levels.shape
        (1201, 4)
    """
    record = scipy.io.loadmat(_fetch(_QUADRUPLE_TANK))

    def columns(*names: str) -> Float[np.ndarray, "1201 names"]:
        return np.column_stack([record[name].ravel()[::10] for name in names])

    levels = columns("y1_d", "y2_d", "y3_d", "y4_d")
    return TankRecord(columns("t")[:, 0], columns("u1_d", "u2_d"), levels)


Columns = dict[str, Float[np.ndarray, " N"]]


def _columns(source: _Source, *names: str, delimiter: str | None = ",") -> Columns:
    table = np.loadtxt(_fetch(source), delimiter=delimiter, skiprows=1, usecols=range(len(names)))
    return dict(zip(names, table.T, strict=True))


def load_test_house() -> Columns:
    """Load five days of measurements in a heated test house.

    The file is distributed with pySIP (MIT), and is fetched and kept like `load_quadruple_tank`'s.

    Returns:
        A dict of columns `(233,)`, which any frame library takes. `Time` is in s, `T_ext` and
        `T_int` are in °C, the heater's `P_hea` is in W, and the sun's `I_sol` is in W/m².

    Examples:
        >>> from cdfilter_jax.examples import load_test_house
        >>> load_test_house()["T_int"].shape
        (233,)
    """
    return _columns(_TEST_HOUSE, "Time", "T_ext", "P_hea", "I_sol", "T_int")


def load_cascaded_tanks() -> Columns:
    """Load two records of two tanks that overflow.

    This is the benchmark of M. Schoukens and J.-P. Noël (nonlinearbenchmark.org). The file is
    fetched and kept like `load_quadruple_tank`'s.

    Returns:
        A dict of columns `(1024,)`. `time` is in s. The pump's `uEst` and the lower level `yEst`
        are for fitting, and `uVal` and `yVal` for testing, all in V.

    Examples:
        >>> from cdfilter_jax.examples import load_cascaded_tanks
        >>> load_cascaded_tanks()["yVal"].shape
        (1024,)
    """
    columns = _columns(_CASCADED_TANKS, "uEst", "uVal", "yEst", "yVal")
    return {"time": 4.0 * np.arange(len(columns["uEst"])), **columns}


def load_phenobarbital() -> Columns:
    """Load the doses and blood samples of 59 newborns who were given phenobarbital.

    This is NONMEM's standard example, as distributed with pharmpy (LGPL-3.0). The file is fetched
    and kept like `load_quadruple_tank`'s.

    Returns:
        A dict of columns `(744,)`: the subject's `ID`, the `TIME` in h, the dose `AMT`, the weight
        `WGT` in kg, the Apgar score `APGR` and the concentration `DV`. As in NONMEM, `AMT` and
        `DV` are 0 in a row that has none.

    Examples:
        >>> from cdfilter_jax.examples import load_phenobarbital
        >>> int((load_phenobarbital()["DV"] > 0).sum())
        155
    """
    return _columns(_PHENOBARBITAL, "ID", "TIME", "AMT", "WGT", "APGR", "DV", delimiter=None)


class InertialRecord(NamedTuple):
    """An inertial sensor's readings in its own frame, and its attitude as cameras measured it."""

    ts: Float[np.ndarray, " N"]
    gyroscope: Float[np.ndarray, "N 3"]
    accelerometer: Float[np.ndarray, "N 3"]
    magnetometer: Float[np.ndarray, "N 3"]
    attitude: Float[np.ndarray, "N 4"]
    moving: Bool[np.ndarray, " N"]


def load_broad(speed: str) -> InertialRecord:
    """Load three minutes of an inertial sensor that is moved by hand, from the BROAD benchmark.

    It was recorded by D. Laidig, M. Caruso, A. Cereatti and T. Seel (2021; CC BY 4.0). The file is
    fetched and kept like `load_quadruple_tank`'s.

    Args:
        speed: `"slow"` or `"fast"` for the turns of the benchmark's records 02 and 07, `"shaking"`
            for its record 16, or `"combined"` for the fast turns and shaking of its record 21.

    Returns:
        The times `ts` `(N,)` in s; the `gyroscope` in rad/s, the `accelerometer` in m/s² and the
        `magnetometer` in µT, each `(N, 3)`; the true `attitude` `(N, 4)`, which turns the sensor's
        frame into east, north and up, and is NaN where it is unknown; and the rows that the
        benchmark scores, `moving` `(N,)`.

    Examples:
        >>> from cdfilter_jax.examples import load_broad
        >>> load_broad("slow").attitude.shape[1]
        4
    """
    check_choice("speed", speed, *_MOTIONS)
    record = scipy.io.loadmat(_fetch(_MOTIONS[speed]), squeeze_me=True)
    return InertialRecord(
        ts=np.arange(len(record["movement"])) / float(record["sampling_rate"]),
        gyroscope=record["imu_gyr"].astype(float),
        accelerometer=record["imu_acc"].astype(float),
        magnetometer=record["imu_mag"].astype(float),
        attitude=record["opt_quat"].astype(float),
        moving=record["movement"] == 1,
    )
