"""What a running node tells the doctor is how things are now."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

from gridpact.member.doctor_socket import Health, ask_health, market_obstacle, serve_health
from gridpact.node.updates.agent import Agent
from gridpact.node.updates.installation import Installation
from gridpact.runtime import cancel_all
from gridpact.site import PCC
from pcc_node.upkeep import Depot

from helpers import HOUR, NOON, network, street
from support.wall_clock import QUICK, SteadyMeter, broker_for, nodes_of, until

NO_METER = "the meter cannot be read"


class LooseMeter(SteadyMeter):
    is_plugged_in = True

    def read(self):
        return super().read() if self.is_plugged_in else None


@asynccontextmanager
async def near_left_out(folder):
    """For want of a meter. Its status stays the same, so it sends no other for five minutes."""
    meter = LooseMeter(-1000)

    def with_upkeep(name, parts):
        if name != "near":
            return replace(parts, observers=[])
        (installation := Installation(fleet.config(name))).data.mkdir()
        agent = Agent(installation, None, parts, lambda: None)
        doctor = partial(serve_health, folder / "store", partial(Health.of, None, None))
        return replace(parts, meter=meter, observers=[agent.run, doctor])

    async with broker_for(folder, street(timing=QUICK)) as (fleet, *_), nodes_of(fleet, with_upkeep) as (_, runners):
        depot = asyncio.create_task(Depot(folder / "depot", folder).run(runners[PCC]))
        try:
            await until(lambda: runners["near"].left_out is not None)
            meter.is_plugged_in = False
            await until(lambda: runners["near"].left_out == f"refused: {NO_METER}", 30)
            yield runners, meter, depot
        finally:
            await cancel_all([depot])


async def test_a_node_learns_at_once_that_it_is_left_out_and_that_it_is_back(tmp_path_factory):
    async def until_obstacle_is(text):
        async with asyncio.timeout(30):
            while not (health := await ask_health(folder / "store")) or health.obstacle != text:
                await runners["near"].next_tick()

    async with near_left_out(folder := tmp_path_factory.mktemp("pi")) as (runners, meter, _):
        await until_obstacle_is(f"it refused the last market: {NO_METER}")
        meter.is_plugged_in = True
        await until_obstacle_is("")


async def test_a_pcc_that_has_started_again_corrects_what_it_said_before(tmp_path_factory):
    async with near_left_out(folder := tmp_path_factory.mktemp("pi")) as (runners, meter, depot):
        await cancel_all([depot])
        runners[PCC].listeners.clear()
        meter.is_plugged_in = True
        await until(lambda: "near" not in runners[PCC].machine.left_out)
        assert runners["near"].left_out

        depot = asyncio.create_task(Depot(folder / "depot", folder).run(runners[PCC]))
        await until(lambda: runners["near"].left_out == "", 30)
        await cancel_all([depot])


def test_a_pcc_that_has_died_is_named_and_its_last_word_is_not_repeated():
    net = network()
    net.run(NOON + 60)
    near = net.hosts["near"].machine
    assert market_obstacle(near, "") == ""

    net.crash(PCC)
    net.run(NOON + 1.5 * HOUR)
    assert market_obstacle(near, "").startswith("the PCC does not answer it")
    assert market_obstacle(near, "silent") == market_obstacle(near, "")

    net.boot(PCC)
    net.run(NOON + 1.5 * HOUR + 120)
    assert market_obstacle(near, "") == ""


def test_a_refusal_ends_with_its_slot_also_where_no_other_market_is_opened():
    net = network()
    near = net.hosts["near"].machine
    near.trader._own_prices = lambda slot, announced: replace(announced, retail_micro=1)
    net.run(NOON + 60)
    assert market_obstacle(near, "").endswith("not those of this node's tariff; run gridpact rollout")

    net.hosts[PCC].machine._trade_until = NOON + HOUR
    for hours in 1, 2, 3, 4:
        net.run(NOON + hours * HOUR + 60)
        assert market_obstacle(near, "no price for this slot") == "the PCC leaves it out: no price for this slot"
