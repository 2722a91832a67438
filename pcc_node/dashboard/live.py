"""A snapshot of a running PCC, for the dashboard, for `gridpact status` and for monitoring."""

import time
from typing import get_args

from pydantic import BaseModel

from gridpact.ledger.stuck import Kind
from gridpact.node.runner import Runner
from gridpact.protocol.upkeep import NodeView
from gridpact.wiring import ByPhase
from pcc_node.backups import Backups
from pcc_node.machine import Pcc
from pcc_node.upkeep import Depot

# A tick this late is a stalled loop, and no longer a busy machine.
_LATE_TICK_S = 60


class Live(BaseModel):
    problems: list[str]  # none, while the PCC is well
    site: str = ""
    timezone: str = "UTC"
    time: float = 0
    slot: int = 0
    phase: str = "stopped"  # of the coming slot's cycle
    coming_slot: int = 0
    online: list[str] = []
    stale: list[str] = []
    powers: dict[str, tuple[float, float]] = {}  # W and var out of each customer that is online
    by_phase_w: dict[str, ByPhase] = {}  # of those whose devices are on different phases
    nodes: dict[str, NodeView] = {}
    dropped: dict[str, int] = {}
    stuck: dict[str, int] = {}  # how many of the problems are of each kind


def snapshot(runner: Runner, backups: Backups | None = None, depot: Depot | None = None) -> Live:
    problems = [] if runner.link.is_online else ["there is no connection to the broker"]
    if not isinstance(pcc := runner.machine, Pcc):
        return Live(problems=[*problems, "the ledger cannot be written"])

    context, site, fresh = pcc.context, pcc.setup.site, pcc.dispatcher.readings.fresh
    if time.monotonic() - runner.ticked_at > _LATE_TICK_S + site.timing.tick_seconds:
        problems.append("the control loop has stopped ticking")
    if pcc.failure:
        problems.append(f"the last market failed: {pcc.failure}")
    stuck = [*pcc.stuck, *(backups.stuck if backups else ())]
    return Live(
        problems=problems + [each.text for each in stuck],
        stuck={kind: sum(each.kind == kind for each in stuck) for kind in get_args(Kind)},
        site=site.name or site.id,
        timezone=site.timezone,
        time=context.now.time,
        slot=context.slot,
        phase=pcc.phase,
        coming_slot=context.slot + context.timing.slot_s,
        online=[name for name in pcc.dispatcher.setup.members if name in fresh],
        stale=[name for name in pcc.dispatcher.setup.members if name not in fresh],
        powers={name: (reading.active_w, reading.reactive_var) for name, reading in fresh.items()},
        by_phase_w={name: reading.by_phase.metered_w for name, reading in fresh.items() if reading.by_phase},
        nodes=depot.views(pcc) if depot else {},
        dropped=dict(pcc.dropped),
    )
