"""Fuzzes the configuration loader with atheris. Anything but InputError is a fault.

python -m tests.fuzz.loader [-max_total_time=600]
"""

import contextlib
import logging
import random
import re
import tempfile
from pathlib import Path

import atheris

from tests.fuzz.running import fuzz

with atheris.instrument_imports(include=["slicd", "yaml"]):
    from slicd.config.loading import load_config
    from slicd.errors import InputError

SEED = b"""
sources:
  - {name: a, url: "tcp://a:1", idcode: 7, timeout: 10s, tls: {ca_file: ca}}
  - {name: b, url: "udp://[::1]", listen: true, interface: "::1", allowed_senders: [10.0.0.0/8]}
network:
  base_mva: 100
  default_class: 0.6
  rqm: [A/V]
  lines:
    - name: A-B
      kv: 345
      r_pu: 0.004
      x_pu: 0.05
      b_pu: 0.4
      from: &end {bus: A, voltage: A/V, current: A/I}
      to: {bus: B, voltage: [B/VA, B/VB, B/VC], current: B/I}
    - name: A-C
      kv: 345
      r_ohm: 4
      x_ohm: 50
      b_us: 0
      from: {<<: *end, current: A/J}
      to: {bus: C, voltage: C/V, current: C/I}
  buses:
    A: {other_currents: [A/T]}
  channels:
    B/I: {class: 0.2S, scale: -1, rotate_deg: 30}
    C/V: {class: {ratio_percent: 1, angle_minutes: 9}}
method: slic
slic: {bins: 61, step_r: 0.01, parts: 2}
schedule: {window: 6h, every: 60s}
alarms: {baseline_after: 1h, voltage_drift_percent: 0.15}
mqtt: {url: "mqtts://a", prefix: p, username: u, password_file: f}
metrics: {listen: "127.0.0.1:9712"}
state_dir: state
"""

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
    logging.disable()
    FILE.write_bytes(SEED)
    load_config(FILE)  # a seed that is refused would reach little
    fuzz(try_one, [SEED, SEED.decode().encode("utf-16")], custom_mutator=mutate)
