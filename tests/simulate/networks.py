"""A small network with every awkward feature that a configuration may have."""

import numpy as np

from slicd.config.loading import parse_config

AWKWARD = """
network:
  base_mva: 250
  default_class: 1.2
  default_current_class: 5P
  rqm: [A/V]
  lines:
    - {name: AB1, kv: 230, r_ohm: 4, x_ohm: 38, b_us: 260,
       from: {bus: A, voltage: A/V, current: A/I1}, to: {bus: B, voltage: B/V1, current: B/I1}}
    - {name: AB2, kv: 230, r_ohm: 5, x_ohm: 41, b_us: 0, tolerance_percent: {x: 1},
       from: {bus: A, voltage: A/V, current: A/I2}, to: {bus: B, voltage: B/V2, current: B/I2}}
    - {name: BC, kv: 230, r_ohm: 3, x_ohm: 25, b_us: 170,
       from: {bus: B, voltage: B/V1, current: B/I3},
       to: {bus: C, voltage: [C/VA, C/VB, C/VC], current: [C/IA, C/IB, C/IC]}}
    - {name: CA, kv: 230, r_ohm: 6, x_ohm: 55, b_us: 380,
       from: {bus: C, voltage: [C/VA, C/VB, C/VC], current: C/I2},
       to: {bus: A, voltage: A/V, current: A/I3}}
    - {name: "NO", kv: 69, r_ohm: 0, x_ohm: 9, b_us: 55,
       from: {bus: D, voltage: D_V, current: D_I},
       to: {bus: E, voltage: E/A very long channel name, current: E/I}}
  buses:
    A: {other_currents: [A/T1, A/T2, A/T3]}
    B: {other_currents: []}
  channels:
    B/I1: {scale: -1, class: {ratio_percent: 0.4, angle_minutes: 9}}
    C/VB: {scale: 1.732, rotate_deg: 30}
    E/I: {drift_percent: 2, class: IEC 0.5}
"""


def awkward():
    return parse_config(AWKWARD).network


def corrected(simulation, start_s, end_s):
    """Each channel's positive sequence in per unit, after its wiring and its true factor."""
    batch, truth = simulation.batch(start_s, end_s), simulation.truth(start_s, end_s)
    column = {name: k for k, name in enumerate(batch.layout.channels)}
    values = {}
    for name, channel in simulation.network.channels.items():
        phases = [
            batch.phasors[:, column[phasor.name]] * phasor.gain * np.exp(2j * np.pi * k / 3)
            for k, phasor in enumerate(channel.phasors)
        ]
        values[name] = np.mean(phases, axis=0) * truth.factors[name] / channel.base
    return values


def mismatch(values, line, parameters):
    """The largest error of a pi section's two equations."""
    r, x, b = parameters
    vp, vq, ip, iq = (values[name] for name in line.channels)
    z = r + 1j * x
    return max(
        np.abs(vp - vq - z * (ip - 0.5j * b * vp)).max(),
        np.abs(ip + iq - 0.5j * b * (vp + vq)).max(),
    )
