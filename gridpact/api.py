"""Clearing one case in one process."""

import os
import time
from pathlib import Path
from typing import get_args

from gridpact.errors import InputError as InputError
from gridpact.errors import SolverError as SolverError
from gridpact.files import read_json
from gridpact.grid.controller import Controller as Controller
from gridpact.grid.controller import Dispatch as Dispatch
from gridpact.grid.controller import Homes as Homes
from gridpact.grid.radial_grid import Grid as Grid
from gridpact.market.case import Buyer as Buyer
from gridpact.market.case import Case as Case
from gridpact.market.case import Method
from gridpact.market.case import Pair as Pair
from gridpact.market.case import Seller as Seller
from gridpact.market.contracts import Contract as Contract
from gridpact.market.outcome import Outcome as Outcome
from gridpact.protocol.negotiation import Negotiation


def load_case(path: str | os.PathLike[str]) -> Case:
    """Read a case file, or raise `InputError`."""
    return read_json(Path(path), Case)


def clear(case: Case, *, method: Method = "central") -> Outcome:
    """Clear one slot. `admm` and `regional` exchange the same messages as a running site, without a broker."""
    if method not in get_args(Method):
        raise InputError(f'method is "{method}"; it must be one of {", ".join(get_args(Method))}')

    started, negotiation = time.perf_counter(), Negotiation()
    cleared = negotiation.run_locally(case, method)
    return Outcome(case, cleared.contracts, cleared.alpha, negotiation.rounds, time.perf_counter() - started)
