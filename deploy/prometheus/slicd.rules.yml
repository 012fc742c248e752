# Alert rules for slicd. Test a change with: promtool test rules slicd.rules.test.yml

groups:
  - name: slicd-findings
    rules:
      - alert: SlicdInstrumentAlarm
        expr: slicd_alarm_active{kind!="data"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kind }} alarm on {{ $labels.subject }}"
          description: >-
            `slicd status` on {{ $labels.instance }} says what moved, since when, and what to
            check.

      - alert: SlicdDataAlarm
        expr: slicd_alarm_active{kind="data"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The data of {{ $labels.subject }} is silent, frozen or unusable"
          description: >-
            What depends on it is not being watched. `slicd status` on {{ $labels.instance }}
            gives the cause.

  - name: slicd-feed
    rules:
      - alert: SlicdFramesRejected
        expr: |
          sum without (reason) (rate(slicd_frames_rejected_total[10m]))
            > 0.05 * rate(slicd_frames_total[10m])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 5 % of the frames from {{ $labels.source }} are not used"
          description: >-
            See slicd_frames_rejected_total by reason, then check the link and the PMUs' clocks.

      - alert: SlicdChannelsUnmatched
        expr: |
          slicd_unmatched_channels > 0
            unless on (job, instance) slicd_source_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No stream offers {{ $value }} of the configured phasors"
          description: >-
            A name is misspelt, or the PDC has changed it. `slicd status` on
            {{ $labels.instance }} lists them.

  - name: slicd-daemon
    rules:
      - alert: SlicdDown
        expr: up{job="slicd"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "slicd on {{ $labels.instance }} does not answer"
          description: >-
            No transformer is being watched. See `systemctl status slicd`.

      - alert: SlicdNotScraped
        expr: absent(up{job="slicd"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no target in the job slicd"
          description: >-
            Add the job from prometheus.yml; without it these rules cannot fire.

      - alert: SlicdRestarting
        expr: changes(process_start_time_seconds{job="slicd"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "slicd on {{ $labels.instance }} keeps restarting"
          description: >-
            See `journalctl -u slicd` for the crash or the watchdog.

      - alert: SlicdNoResults
        expr: |
          increase(slicd_cycles_total[30m]) == 0
            and on (job, instance) slicd_source_up == 1
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "slicd on {{ $labels.instance }} gets frames but gives no results"
          description: >-
            Check that the frames' timestamps advance. With a schedule.every over 30m, widen this
            rule.

      - alert: SlicdFitsFailing
        expr: increase(slicd_fits_failed_total[10m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Fits keep failing on {{ $labels.instance }}"
          description: >-
            An island's last good result stays in place. `slicd status` marks it as old.

      - alert: SlicdCyclesSkipped
        expr: increase(slicd_cycles_skipped_total[10m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "slicd on {{ $labels.instance }} cannot keep to its schedule"
          description: >-
            Lengthen schedule.every, or share the islands between instances.

      - alert: SlicdStateNotSaved
        expr: slicd_store_ok == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "slicd on {{ $labels.instance }} cannot write its state"
          description: >-
            A restart would lose what changed since the last write. Check the free space under
            /var/lib.

      - alert: SlicdStateSetAside
        expr: |
          slicd_store_set_aside_total > 0
            and on (job, instance) time() - process_start_time_seconds < 86400
        labels: {severity: warning}
        annotations:
          summary: "slicd on {{ $labels.instance }} found its state file damaged"
          description: >-
            The baseline is being learnt afresh, so an earlier drift will not be seen. Check the
            disk.

      - alert: SlicdReloadRefused
        expr: slicd_config_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "slicd on {{ $labels.instance }} refused its new configuration"
          description: >-
            It runs on the old one, and would not start with the new one. Run `slicd check`.

  - name: slicd-broker
    rules:
      - alert: SlicdBrokerDown
        expr: slicd_mqtt_connected == 0 and slicd_mqtt_enabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "slicd on {{ $labels.instance }} has no MQTT connection"
          description: >-
            Alarm events are kept until it is back. `slicd status` gives the cause.

      - alert: SlicdDeliveryUnconfirmed
        expr: slicd_mqtt_delivery_confirmed == 0 and slicd_mqtt_connected == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The broker may be discarding the messages of {{ $labels.instance }}"
          description: >-
            Its ACL must let slicd write PREFIX/# and read PREFIX/status.

      - alert: SlicdAlarmEventsLost
        expr: increase(slicd_mqtt_dropped_events_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "slicd on {{ $labels.instance }} dropped alarm events"
          description: >-
            Too many were waiting for the broker. The journal has them all.
