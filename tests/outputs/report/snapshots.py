"""Results made by hand, so that each test knows exactly what should be shown."""

from dataclasses import replace

from slicd.result import Alarm, ChannelResult, Estimate, LineResult, Residuals, Snapshot
from slicd.simulate.grids import ieee118
from slicd.simulate.scenario import START_US
from slicd.simulate.streams import renamed

END_US = START_US + 3_600_000_000
HOSTILE = '=1+1\x1b[31m<script>alert(1)</script>[/b]\n"é'


def factor(magnitude=1.001, angle_deg=0.02, *, kind="voltage", status="ok", reason=None, **more):
    estimates = Estimate(magnitude, 0.0005), Estimate(angle_deg, 0.03)
    return ChannelResult(status, reason, kind, *estimates, samples={"good": 3600}, **more)


def line_result(line, r=1, x=1, b=1, *, sd=0.002, status="ok", reason=None, **more):
    scaled = (line.r_pu * r, line.x_pu * x, line.b_pu * b)
    estimates = (Estimate(value, value * sd) for value in scaled)
    return LineResult(status, reason, 3600, *estimates, line.base_ohm, **more)


def alarm(*subjects, kind="out_of_class", message="It reads 3 % high. Test it."):
    return Alarm("a1", kind, subjects, END_US, message)


def snapshot(network, *, lines=None, channels=None, **fields):
    """A sound result, but for the lines and channels that are given."""
    times = tuple(range(START_US, END_US, 600_000_000))
    wiggle = tuple(complex(k % 3 - 1, k % 2) for k in range(len(times)))
    sound = Snapshot(
        END_US,
        "joint",
        (START_US, END_US),
        {line.name: line_result(line) for line in network.lines} | (lines or {}),
        {name: factor(kind=c.kind) for name, c in network.channels.items()} | (channels or {}),
        residuals={line.name: Residuals(times, wiggle, wiggle) for line in network.lines},
    )
    return replace(sound, **fields)


def hostile():
    """A network and a result in which a channel, a line, a reason and an alarm hold HOSTILE."""
    network = renamed(ieee118(), {"BUS8/V9": HOSTILE})
    first, *rest = network.lines
    network = replace(network, lines=(replace(first, name=HOSTILE + "L"), *rest))
    channels = {HOSTILE: factor(1.03, status="weak", reason=HOSTILE)}
    return snapshot(network, channels=channels, alarms=(alarm(HOSTILE, message=HOSTILE),)), network
