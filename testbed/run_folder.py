"""What a run folder holds beside the ledger: how the run was made, and what the simulated grid measured."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal, Protocol

from pydantic import BaseModel

from gridpact.files import parse_json, read_json, write_file
from gridpact.schema import added, parse


class Fault(BaseModel):
    time: float
    until: float
    kind: str
    target: str
    nodes: list[str]  # those that it keeps from trading; all, if the PCC is among them


class FaultFreeTotals(BaseModel):
    """What the same slots give with no faults, by `simulate`."""

    traded_wh: int
    saving: int  # billionths of the currency


class RunInfo(BaseModel):
    version: Literal[1] = 1
    broker: Literal["mosquitto", "embedded", "external", "none"]
    foresight: bool = False
    chaos_seed: int | None = None
    faults: list[Fault] = []
    calm: FaultFreeTotals | None = None


class PhaseState(BaseModel):
    """Lists follow the phases a, b and c."""

    min_pu: list[float]
    max_pu: list[float]
    max_loading: list[float]
    max_unbalance: float

    def then(self, later: "PhaseState") -> "PhaseState":
        return PhaseState(
            min_pu=[*map(min, self.min_pu, later.min_pu)],
            max_pu=[*map(max, self.max_pu, later.max_pu)],
            max_loading=[*map(max, self.max_loading, later.max_loading)],
            max_unbalance=max(self.max_unbalance, later.max_unbalance),
        )


class GridState(BaseModel):
    """The simulated grid over some time."""

    loss_wh: float = 0
    curtailed_wh: float = 0
    curtailed_for_price_wh: float = added(0)  # the part shed at a negative feed-in price that the limits had room for
    peak_import_w: float = 0
    peak_export_w: float = 0
    min_pu: float = 10
    max_pu: float = 0
    max_loading: float = 0
    hours_over_limit: float | None = None  # of a voltage, a line or the transformer; not in runs of release 0.1.0
    to_shed_wh: float | None = None  # the export that would still have to go, to hold those limits; nor this
    missed_wh: float = added(0)  # that flexible loads needed and did not get
    stored_wh: float = 0  # in all batteries, at the end
    phases: PhaseState | None = added(None)  # where the site has any; the figures above are then the worst one's

    @property
    def peak_w(self) -> float:
        return max(self.peak_import_w, self.peak_export_w)

    @property
    def shed_for_limits_wh(self) -> float:
        """Whether it was shed or not."""
        return self.curtailed_wh - self.curtailed_for_price_wh + (self.to_shed_wh or 0)

    def then(self, later: "GridState") -> "GridState":
        return GridState(
            loss_wh=self.loss_wh + later.loss_wh,
            curtailed_wh=self.curtailed_wh + later.curtailed_wh,
            curtailed_for_price_wh=self.curtailed_for_price_wh + later.curtailed_for_price_wh,
            peak_import_w=max(self.peak_import_w, later.peak_import_w),
            peak_export_w=max(self.peak_export_w, later.peak_export_w),
            min_pu=min(self.min_pu, later.min_pu),
            max_pu=max(self.max_pu, later.max_pu),
            max_loading=max(self.max_loading, later.max_loading),
            hours_over_limit=_sum(self.hours_over_limit, later.hours_over_limit),
            to_shed_wh=_sum(self.to_shed_wh, later.to_shed_wh),
            missed_wh=self.missed_wh + later.missed_wh,
            stored_wh=later.stored_wh,
            phases=self.phases.then(later.phases) if self.phases and later.phases else later.phases,
        )


def _sum(so_far: float | None, more: float | None) -> float | None:
    return None if more is None else (so_far or 0) + more


class SlotPhysics(BaseModel):
    slot: int
    market: GridState
    baseline: GridState  # the same slot under plain self-consumption
    alone: GridState | None = added(None)  # and with each home planning alone, where that has been measured
    baseline_bills: dict[str, int]  # billionths of the currency
    alone_bills: dict[str, int] | None = None  # where the site plans: those that differ from the baseline's
    # At the slot's end: what each home's stores hold less the battery's wear so far, beyond the same in the baseline
    battery_credits: dict[str, int] | None = None
    alone_credits: dict[str, int] | None = None


class Watcher(Protocol):
    def note(self, text: str) -> None: ...

    def dashboard_up(self, url: str) -> None: ...

    def slot_done(self, physics: SlotPhysics) -> None: ...


def write_info(run: Path, info: RunInfo) -> None:
    write_file(run / "run.json", info.model_dump_json(indent=1) + "\n")


def read_info(run: Path) -> RunInfo | None:
    return read_json(run / "run.json", RunInfo) if (run / "run.json").is_file() else None


def append_physics(run: Path, physics: SlotPhysics) -> None:
    with (run / "grid.jsonl").open("a") as file:
        file.write(physics.model_dump_json() + "\n")


def read_physics(run: Path) -> Iterator[SlotPhysics]:
    if (path := run / "grid.jsonl").is_file():
        with path.open(errors="replace") as file:
            # A line with no end is still being written.
            for number, line in enumerate((line for line in file if line.endswith("\n")), 1):
                place = f"{path}: line {number}"
                yield parse(SlotPhysics, parse_json(line, source=place), source=place)
