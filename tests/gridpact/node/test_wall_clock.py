import asyncio
import threading

from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Abandoned, Committed, Settled
from gridpact.site import PCC
from pcc_node.cycle import steps

from helpers import street
from support.wall_clock import QUICK, broker_for, nodes_of, until


def test_ticks_go_on_while_the_clearing_is_stalled(tmp_path, monkeypatch):
    stalled, released, solve = threading.Event(), threading.Event(), steps.clear_centrally

    def stalling(case):
        stalled.set()
        released.wait()
        return solve(case)

    async def scenario():
        data = street(timing=QUICK, market={"method": "central"})
        async with broker_for(tmp_path, data) as (fleet, _, _), nodes_of(fleet) as (parts, _):

            def recorded(kind):
                with open_ledger(fleet.bundle(PCC)) as ledger:
                    return list(ledger.entries(kind))

            await until(stalled.is_set)
            commands = parts["sun"].inverter.commands
            commands.clear()
            # Setpoints last five ticks, so a fresh command after twenty shows that new ones kept coming.
            await until(lambda: len(commands) > 40 and commands[-1] and recorded(Abandoned) and recorded(Settled))
            assert recorded(Committed) == []
            assert any("clearing" in entry.reason for entry in recorded(Abandoned))

            released.set()
            await until(lambda: any(bill.deliveries for entry in recorded(Settled) for bill in entry.bills))
        assert commands[-1] is None

    monkeypatch.setattr(steps, "clear_centrally", stalling)
    try:
        asyncio.run(scenario())
    finally:
        released.set()
