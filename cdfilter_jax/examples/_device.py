"""The `--device` flag of the study and the benchmarks, and the name of what they ran on."""

import argparse
import os
import platform
from pathlib import Path

import jax
import jax.numpy as jnp


def _use(kind: str) -> str:
    try:
        device = jax.devices(kind)[0]
    except RuntimeError as error:
        raise argparse.ArgumentTypeError(
            f"JAX finds no {kind!r} device. For an NVIDIA GPU, install `cdfilter-jax[cuda]`."
        ) from error
    jax.config.update("jax_default_device", device)
    return kind


def add_device_flag(parser: argparse.ArgumentParser) -> None:
    """Parsing the flag makes that device the default, or fails if there is none."""
    parser.add_argument("--device", type=_use, help="cpu, gpu or tpu; None lets JAX choose")


def describe_device() -> str:
    """The device on which new arrays are made."""
    (device,) = jnp.zeros(()).devices()
    if device.platform != "cpu":
        return device.device_kind
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"CPU ({next(names, platform.machine())}, {os.cpu_count()} cores)"
