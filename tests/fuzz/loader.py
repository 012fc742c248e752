"""Fuzzes the configuration loader with atheris. Anything but InputError is a fault.

python -m tests.fuzz.loader [-max_total_time=600]
"""

import contextlib
import random
import re
import tempfile
from pathlib import Path

import atheris

from tests.fuzz.running import fuzz
from tests.needs import ROOT

with atheris.instrument_imports(include=["slicd", "yaml"]):
    from slicd.config.loading import load_config
    from slicd.errors import InputError

# Changing bytes rarely leaves YAML valid, so every other mutation swaps one whole value.
VALUE = re.compile(rb"(?<=: )[^\n,{}#]+")
ODD_VALUES = [
    *b"~ [] {} [[]] [a,a,a] [a,b] {a:1} 0 -1 -0 1e308 1e-320 .nan .inf 1e999 0x10 1_0 true".split(),
    *b"'' *a &a !!binary !!set <<: ~nobody/x tcp://[ udp://:1 tcp://a:0 1e9d 0s / \xff".split(),
    rb'"\0"',
    rb'"\ud800"',
    rb'"\UFFFFFFFF"',
    b"9" * 5000,
    "٣".encode(),
    "²".encode(),
]

_folder = tempfile.TemporaryDirectory()
FILE = Path(_folder.name, "slicd.yaml")


def try_one(raw):
    FILE.write_bytes(raw)
    with contextlib.suppress(InputError):
        load_config(FILE)


def mutate(raw, max_size, seed):
    chance, values = random.Random(seed), list(VALUE.finditer(raw))
    if not values or seed % 2:
        return atheris.Mutate(raw, max_size)
    old, new = chance.choice(values), chance.choice([*ODD_VALUES, *(v[0] for v in values)])
    return (raw[: old.start()] + new + raw[old.end() :])[:max_size]


if __name__ == "__main__":
    examples = [path.read_bytes() for path in sorted((ROOT / "config").glob("*.yaml"))]
    bare = [re.sub(rb" *#.*", b"", example) for example in examples]
    fuzz(try_one, [re.sub(rb"\n+", b"\n", text) for text in bare], custom_mutator=mutate)
