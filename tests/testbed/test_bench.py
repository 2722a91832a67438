import asyncio

from gridpact.node.bench_link import BenchLink
from testbed.bench import Bench


def test_the_pcc_ticks_first_at_the_start_and_from_then_on_only_after_the_slowest_home():
    order = []

    async def node(name, link, turns):
        while True:
            await link.next_tick()
            for _ in range(turns):
                await asyncio.sleep(0)
            order.append(name)
            link.report(is_busy=False, is_online=True)

    async def play():
        bench = Bench(lambda _: True)
        server = await asyncio.start_server(bench.serve, "127.0.0.1", 0)
        tasks = []
        for name, turns in {"quick": 0, "pcc": 50, "slow": 500}.items():
            link = BenchLink(name, server.sockets[0].getsockname()[1])
            tasks += [asyncio.create_task(link.run()), asyncio.create_task(node(name, link, turns))]
        assert await bench.until(lambda: len(bench.status) == 3, 30)
        for time in 300, 600:
            await bench.tick(time, {}, patience_s=30)
        for task in tasks:
            task.cancel()
        server.close()

    asyncio.run(play())
    assert order == ["pcc", "quick", "slow", "quick", "slow", "pcc"]
