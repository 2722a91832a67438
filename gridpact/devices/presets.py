"""The devices that gridpact knows by name."""

import tomllib
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any


@cache
def presets() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("presets.toml").read_text())


def inverter_models() -> dict[str, Traversable]:
    """Each file holds an `InverterTable`."""
    found = sorted(files(__package__).joinpath("models").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file for file in found if file.name.endswith(".toml")}
