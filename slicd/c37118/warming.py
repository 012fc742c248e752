"""Gets the decoder's kernels ready before any peer is waiting."""

from functools import cache

from slicd.c37118.decode import Decoder
from slicd.c37118.encode import DataEncoder, encode_configuration
from slicd.c37118.frames import Configuration, Format, PhasorChannel, Station


@cache
def warm_up_decoder() -> None:
    """With a cold cache this takes seconds, which a link would take for silence."""
    phasors = (PhasorChannel("V", "voltage"),)
    forms = Format.FLOATS, Format.POLAR
    config = Configuration(
        1, tuple(Station(str(form), 1, phasors, format=form) for form in forms), 1
    )
    Decoder().feed(encode_configuration(config) + DataEncoder(config).encode([0], 1))
