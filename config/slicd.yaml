# yaml-language-server: $schema=slicd.schema.json
# A daemon beside one PDC. `slicd init` writes the network section from your own data.

sources:
  - {name: pdc, url: "tcp://127.0.0.1:4712", idcode: 7}

network:
  base_mva: 100
  default_voltage_class: 0.6
  default_current_class: C800
  rqm: [MAPLE/V1]  # revenue quality: class 0.15
  lines:
    - name: MAPLE-OAK
      kv: 345  # line to line
      r_pu: 0.00464
      x_pu: 0.054
      b_pu: 0.422  # the whole line's charging
      from: {bus: MAPLE, voltage: MAPLE/V1, current: MAPLE/I_OAK}
      to: {bus: OAK, voltage: [OAK/VA, OAK/VB, OAK/VC], current: OAK/I_MAPLE}
    - name: MAPLE-ELM
      kv: 345
      r_ohm: 5.1
      x_ohm: 60.0
      b_us: 432
      tolerance_percent: {x: 2}  # measured at commissioning
      from: {bus: MAPLE, voltage: MAPLE/V1, current: MAPLE/I_ELM}  # the same bus VT
      to: {bus: ELM, voltage: ELM/V1, current: ELM/I_MAPLE}
  buses:
    MAPLE: {other_currents: [MAPLE/I_T1]}  # with the two lines, all that leaves the bus
  channels:
    OAK/I_MAPLE: {class: 0.3B1.8, scale: -1}  # wired with its polarity reversed
    ELM/V1: {class: IEC 0.5, drift_percent: 0.3}

schedule: {window: 6h, every: 60s}
alarms: {baseline_after: 1h, voltage_drift_percent: 0.15, current_drift_percent: 0.5}
mqtt: {url: "mqtt://127.0.0.1:1883", prefix: slicd}
metrics: {listen: "127.0.0.1:9712"}
