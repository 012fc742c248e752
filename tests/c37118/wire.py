"""Frames packed by hand, so that the decoder is not tested against our own encoder."""

import struct
from binascii import crc_hqx

import numpy as np

from slicd.c37118.decode import Decoder

SOC = 1_767_225_600  # 2026-01-01T00:00:00Z
DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)
INT_RECT, INT_POLAR, FLOAT_RECT, FLOAT_POLAR = 0, 1, 14, 15


def sealed(raw):
    return raw + struct.pack(">H", crc_hqx(raw, 0xFFFF))


def head(kind, size, idcode=7, soc=SOC, fracsec=0, version=2):
    return struct.pack(">BBHHII", 0xAA, kind << 4 | version, size, idcode, soc, fracsec)


def frame(kind, body, **fields):
    return sealed(head(kind, len(body) + 16, **fields) + body)


def station(name="MAPLE", phasors=("V1",), form=FLOAT_RECT, *, scale=1.0, angle=0.0, analogs=0,
            words=0, hz=60, changes=0, anunit=1):  # fmt: skip
    """Phasors whose names start with I are currents."""
    return dict(locals())


def _names(one):
    names = [*one["phasors"], *["A"] * one["analogs"], *["D"] * 16 * one["words"]]
    return [name if isinstance(name, bytes) else name.encode() for name in names]


def _counts(one):
    return struct.pack(">4H", one["form"], len(one["phasors"]), one["analogs"], one["words"])


def cfg2(*stations, rate=30, time_base=1_000_000, kind=CFG2, padding=b"", **fields):
    stations = stations or (station(),)
    body = [struct.pack(">IH", time_base, len(stations))]
    for one in stations:
        body += one["name"].encode().ljust(16), struct.pack(">H", 1), _counts(one)
        body += [name.ljust(16) for name in _names(one)]
        phunit = round(one["scale"] * 1e5)
        body += [struct.pack(">I", (name[:1] == "I") << 24 | phunit) for name in one["phasors"]]
        body += struct.pack(">I", one["anunit"]) * one["analogs"], bytes(4 * one["words"])
        body.append(struct.pack(">HH", one["hz"] == 50, one["changes"]))
    return frame(kind, b"".join(body) + struct.pack(">h", rate) + padding, **fields)


def cfg3_body(*stations, rate=30):
    stations = stations or (station(),)
    body = [struct.pack(">IH", 1_000_000, len(stations))]
    for one in stations:
        name = one["name"].encode()
        body += bytes([len(name)]), name, struct.pack(">H", 1), bytes(range(16)), _counts(one)
        body += [bytes([len(name)]) + name for name in _names(one)]
        for name in one["phasors"]:
            kind = 9 if name[:1] == "I" else 1
            body.append(struct.pack(">HBBff", 0, kind, 0, one["scale"], one["angle"]))
        body += struct.pack(">ff", 2, 10) * one["analogs"], bytes(4 * one["words"])
        body.append(struct.pack(">3fcii", 45, -90, 100, b"P", 1000, 500))
        body.append(struct.pack(">HH", one["hz"] == 50, one["changes"]))
    return b"".join(body) + struct.pack(">h", rate)


def cfg3(*stations, rate=30, **fields):
    return frame(CFG3, b"\0\0" + cfg3_body(*stations, rate=rate), **fields)


def fragments(body, size, crc_each):
    """A CFG-3 in pieces of `size` bytes. Without `crc_each`, as openPDC sends it."""

    def cut(whole):
        pieces = [whole[at : at + size] for at in range(0, len(whole), size)]
        numbers = [*range(1, len(pieces)), 0xFFFF]
        return [struct.pack(">H", n) + piece for n, piece in zip(numbers, pieces, strict=True)]

    if crc_each:
        return [frame(CFG3, piece) for piece in cut(body)]
    whole = sealed(head(CFG3, 16 + size) + b"\0\1" + body)[16:]
    return [head(CFG3, 14 + len(piece)) + piece for piece in cut(whole)]


def block(*phasors, stat=0, hz=60.0):
    """One station's share of a data frame, in FLOAT_RECT."""
    return struct.pack(">H", stat) + np.array(phasors, ">c8").tobytes() + struct.pack(">ff", hz, 0)


def data(n, *blocks, **fields):
    """The frame n thirtieths of a second after SOC. Its phasor is n, unless blocks are given."""
    time = {"soc": SOC + n // 30, "fracsec": round(n % 30 * 1e6 / 30)}
    return frame(DATA, b"".join(blocks) or block(n), **time | fields)


def run(first, end, **fields):
    return b"".join(data(n, **fields) for n in range(first, end))


def values(batches):
    """The real part of each frame's first phasor."""
    return [value for batch in batches for value in batch.phasors[:, 0].real.tolist()]


class Decoded:
    """All that a fresh decoder makes of these pieces."""

    def __init__(self, *pieces, final=True, **options):
        self.warnings = []
        self.decoder = Decoder("test", **options)
        self.decoder.tally.warn = self.warnings.append
        self.frames = [frames for piece in pieces for frames in self.decoder.feed(piece)]
        self.frames += self.decoder.feed(b"", final)
        self.batches = [frames.batch for frames in self.frames]
        self.rejected = {why: n for why, n in self.decoder.tally.rejected.items() if n}
        self.why = self.decoder.tally.why

    @property
    def values(self):
        return values(self.batches)

    def joined(self, name):
        return np.concatenate([getattr(batch, name) for batch in self.batches])


def pieces(raw, size):
    return [raw[at : at + size] for at in range(0, len(raw), size)]
