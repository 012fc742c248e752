import asyncio
import time

from slicd.daemon.lag import LagProbe


def test_a_stall_of_the_loop_is_measured():
    async def main():
        probe = LagProbe()
        task = asyncio.create_task(probe.run())
        await asyncio.sleep(0)
        asyncio.get_running_loop().call_soon(time.sleep, 0.3)
        for _ in range(3):
            await asyncio.sleep(0.03)
        task.cancel()
        return probe.worst_s

    assert asyncio.run(main()) > 0.25
