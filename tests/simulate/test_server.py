"""The client here is written from the standard alone, and shares no code with slicd's."""

import asyncio
import cmath
import math
import struct
import time
from binascii import crc_hqx
from typing import ClassVar

import pytest

from slicd.errors import SlicdError
from slicd.simulate.grids import ieee118
from slicd.simulate.scenario import START_US, Scenario
from slicd.simulate.server import PdcServer
from slicd.simulate.simulation import Simulation
from slicd.simulate.streams import split_streams
from tests.simulate.networks import awkward

OFF, ON, HEADER, CFG1, CFG2, CFG3 = range(1, 7)


def command(code, idcode=1):
    frame = struct.pack(">BBHHIIH", 0xAA, 0x41, 18, idcode, 0, 0, code)
    return frame + struct.pack(">H", crc_hqx(frame, 0xFFFF))


class Client:
    opened: ClassVar[list] = []  # left open, they would warn in whichever test collects them

    @classmethod
    async def to(cls, server, *commands):
        client = cls()
        client.reader, client.writer = await asyncio.open_connection(server.host, server.port)
        cls.opened.append(client)
        client.writer.write(b"".join(commands))
        return client

    async def frame(self):
        """Type, IDCODE, seconds from the start, and body."""
        head = await self.reader.readexactly(14)
        _, kind, size, idcode, soc, micros = struct.unpack(">BBHHII", head)
        rest = await self.reader.readexactly(size - 14)
        assert crc_hqx(head + rest, 0xFFFF) == 0
        return kind >> 4, idcode, soc - START_US // 10**6 + micros / 1e6, rest[:-2]

    async def times(self, count):
        return [(await self.frame())[2] for _ in range(count)]


def serve(conversation, simulation=None, streams=None, **options):
    simulation = simulation or Simulation(ieee118(), Scenario(rate=1))
    shares = split_streams(simulation, streams)

    async def main():
        async with asyncio.timeout(60), PdcServer(simulation, shares, **options) as server:
            try:
                await conversation(server)
            finally:
                while Client.opened:
                    Client.opened.pop().writer.close()

    asyncio.run(main())


def test_every_command_is_answered_though_all_come_in_one_write_after_junk():
    simulation = Simulation(ieee118(), Scenario(rate=1))

    async def conversation(server):
        asked = [command(code, idcode=77) for code in (OFF, HEADER, CFG1, CFG2, 0x200, CFG3, ON)]
        client = await Client.to(server, b"\x00junk", *asked)
        frames = [await client.frame() for _ in range(5)]
        assert [frame[0] for frame in frames] == [1, 2, 3, 5, 0]
        assert frames[2][3][4:22] == b"\x00\x0bBUS30" + b" " * 11
        stat, magnitude, angle = struct.unpack_from(">Hff", frames[4][3])
        assert stat == 0
        assert cmath.rect(magnitude, angle) == pytest.approx(simulation.batch(0, 1).phasors[0, 0])

    serve(conversation, simulation)


def test_no_frame_comes_before_its_time_and_none_is_lost():
    async def conversation(server):
        began = time.monotonic()
        client = await Client.to(server, command(ON))
        assert await client.times(101) == list(range(101))
        assert time.monotonic() - began >= 100 / 400

    serve(conversation, speed=400)


def test_a_later_client_joins_at_the_present_and_one_that_never_reads_holds_up_nobody():
    async def conversation(server):
        stuck = await Client.to(server, command(ON))
        await stuck.times(10)
        client = await Client.to(server, command(ON))
        times = await client.times(20_000)
        assert times[0] >= 9
        assert times == list(range(int(times[0]), int(times[0]) + 20_000))

    serve(conversation, speed=50_000)


def test_data_off_stops_the_frames():
    async def conversation(server):
        client = await Client.to(server, command(ON))
        await client.frame()
        client.writer.write(command(OFF) + command(HEADER))
        while (await client.frame())[0] != 1:
            pass
        await asyncio.sleep(0.1)  # a hundred frames would fall due
        client.writer.write(command(CFG2))
        assert (await client.frame())[0] == 3

    serve(conversation, speed=1000)


def test_at_full_speed_all_frames_arrive_before_it_finishes():
    async def conversation(server):
        client = await Client.to(server, command(ON))
        client.writer.write_eof()
        times, _ = await asyncio.gather(client.times(5000), server.finished())
        assert times == list(range(100, 5100))
        assert await client.reader.read() == b""

    serve(conversation, speed=math.inf, start_s=100, end_s=5100)


def test_each_idcode_has_its_own_stream_and_an_unknown_one_has_none():
    async def conversation(server):
        client = await Client.to(server, *(command(CFG2, idcode) for idcode in (9, 3, 2, 1)))
        frames = [await client.frame() for _ in range(3)]
        assert [frame[1] for frame in frames] == [3, 2, 1]
        assert sum(struct.unpack_from(">H", frame[3], 4)[0] for frame in frames) == 11

    serve(conversation, streams=3)


def test_names_too_long_for_cfg2_are_never_sent_cut_short():
    async def conversation(server):
        client = await Client.to(server, command(CFG2), command(CFG3))
        kind, _, _, body = await client.frame()
        assert kind == 5
        assert b"A very long channel name" in body

    serve(conversation, Simulation(awkward()))


def test_a_port_in_use_is_a_clear_error():
    async def conversation(server):
        with pytest.raises(SlicdError, match=f"port {server.port}: Address already in use"):
            await PdcServer(Simulation(ieee118()), port=server.port).__aenter__()

    serve(conversation)
