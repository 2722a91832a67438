"""What a running node tells the doctor is how things are now."""

import asyncio
from dataclasses import replace
from functools import partial

from gridpact.member.doctor_socket import Health, ask_health, serve_health
from gridpact.node.updates.agent import Agent
from gridpact.node.updates.installation import Installation

from helpers import street
from support.wall_clock import QUICK, SteadyMeter, broker_for, nodes_of, until


class LooseMeter(SteadyMeter):
    is_plugged_in = True

    def read(self):
        return super().read() if self.is_plugged_in else None


async def test_a_node_learns_at_once_that_it_is_left_out_and_that_it_is_back(tmp_path_factory):
    """Its status stays the same, so it sends no other for five minutes."""
    folder, meter = tmp_path_factory.mktemp("pi"), LooseMeter(-1000)

    def with_upkeep(name, parts):
        if name != "near":
            return parts
        (installation := Installation(fleet.config(name))).data.mkdir()
        agent = Agent(installation, None, parts, lambda: None)
        doctor = partial(serve_health, folder / "store", partial(Health.of, None, None))
        return replace(parts, meter=meter, observers=[agent.run, doctor])

    async def until_obstacle_is(text):
        async with asyncio.timeout(30):
            while not (health := await ask_health(folder / "store")) or health.obstacle != text:
                await near.next_tick()

    async with broker_for(folder, street(timing=QUICK)) as (fleet, *_), nodes_of(fleet, with_upkeep) as (_, runners):
        near = runners["near"]
        await until(lambda: near.left_out is not None)

        meter.is_plugged_in = False
        await until(lambda: near.left_out == "refused: the meter cannot be read", 30)
        await until_obstacle_is("it refused the last market: the meter cannot be read")

        meter.is_plugged_in = True
        await until_obstacle_is("")
