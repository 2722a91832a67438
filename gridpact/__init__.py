"""A local energy market for low-voltage microgrids.

The names in `__all__` are the public API. They load on first use, so that a node never imports a solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gridpact.moved import keep_old_names

__version__ = "0.2.0"

if TYPE_CHECKING:
    from gridpact.api import (
        Buyer,
        Case,
        Contract,
        Controller,
        Dispatch,
        Grid,
        Homes,
        InputError,
        Outcome,
        Pair,
        Seller,
        SolverError,
        clear,
        load_case,
    )

__all__ = [
    "Buyer",
    "Case",
    "Contract",
    "Controller",
    "Dispatch",
    "Grid",
    "Homes",
    "InputError",
    "Outcome",
    "Pair",
    "Seller",
    "SolverError",
    "clear",
    "load_case",
]

keep_old_names()


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'gridpact' has no attribute {name!r}")
    return getattr(import_module("gridpact.api"), name)
