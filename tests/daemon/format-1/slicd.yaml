network:
  base_mva: 100.0
  default_class: '0.6'
  rqm: [BUS1/V2]
  lines:
  - name: L1-2
    kv: 345.0
    r_pu: 0.003538
    x_pu: 0.03014
    b_pu: 0.5747
    from: {bus: BUS1, voltage: BUS1/V2, current: BUS1/I2}
    to: {bus: BUS2, voltage: BUS2/V1, current: BUS2/I1}
  - name: L1-3
    kv: 345.0
    r_pu: 0.002439
    x_pu: 0.0264
    b_pu: 0.3953
    from: {bus: BUS1, voltage: BUS1/V3, current: BUS1/I3}
    to: {bus: BUS3, voltage: BUS3/V1, current: BUS3/I1}
schedule: {window: 6m}
alarms: {baseline_after: 5m}
