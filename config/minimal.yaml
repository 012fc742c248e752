# yaml-language-server: $schema=slicd.schema.json
# The least that `slicd calibrate` needs: one line, measured at both ends.
network:
  lines:
    - name: MAPLE-OAK
      kv: 345
      r_ohm: 5.5
      x_ohm: 64.3
      b_us: 355
      from: {bus: MAPLE, voltage: MAPLE/V1, current: MAPLE/I1}
      to: {bus: OAK, voltage: OAK/V1, current: OAK/I1}
