# yaml-language-server: $schema=slicd.schema.json
# Every transport, and a broker behind TLS. Relative paths start at this file's folder.

sources:
  - name: pdc
    url: "tcp://pdc.example.net:4712"
    idcode: 7
    tls: {ca_file: ca.pem, cert_file: slicd.pem, key_file: slicd.key}
  - {name: commanded-udp, url: "udp://192.0.2.11:4713", idcode: 11}
  - {name: udp-data, url: "tcp://192.0.2.12:4712", idcode: 12, data_url: "udp://192.0.2.2:4714"}
  - name: multicast
    url: "udp://239.1.2.3:4713"
    listen: true
    interface: 192.0.2.2
    allowed_senders: [192.0.2.0/28]
    timeout: 90s  # a listener may wait a minute for a configuration frame

network:
  lines:
    - &first-circuit
      name: MAPLE-OAK-1
      kv: 400
      r_ohm: 2.4
      x_ohm: 24.8
      b_us: 348
      from: {bus: MAPLE, voltage: MAPLE/U, current: MAPLE/I_OAK1}
      to: {bus: OAK, voltage: OAK/U, current: OAK/I_MAPLE1}
    - <<: *first-circuit
      name: MAPLE-OAK-2
      from: {bus: MAPLE, voltage: MAPLE/U, current: MAPLE/I_OAK2}
      to: {bus: OAK, voltage: OAK/U, current: OAK/I_MAPLE2}

mqtt:
  url: "mqtts://broker.example.net:8883"
  username: slicd
  password_credential: secret_mqtt-password  # /etc/slicd/secrets/mqtt-password, under systemd
  tls: {ca_file: ca.pem}
