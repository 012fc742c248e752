# Each case lists every alert that fires, so that one fault is seen to raise no other.

rule_files: [slicd.rules.yml]
evaluation_interval: 1m

tests:
  - name: a healthy daemon without a broker, restarted once
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'process_start_time_seconds{job="slicd",instance="a"}', values: 0x20 1200x100}
      - {series: 'slicd_source_up{job="slicd",instance="a",source="pdc"}', values: 1x120}
      - {series: 'slicd_frames_total{job="slicd",instance="a",source="pdc"}', values: 0+1800x20 0+1800x100}
      - {series: 'slicd_frames_rejected_total{job="slicd",instance="a",source="pdc",reason="late"}', values: 0+20x20 0+20x100}
      - {series: 'slicd_cycles_total{job="slicd",instance="a"}', values: 0+1x20 0+1x100}
      - {series: 'slicd_cycles_skipped_total{job="slicd",instance="a"}', values: 0x50 1x70}
      - {series: 'slicd_fits_failed_total{job="slicd",instance="a"}', values: 0x50 1x70}
      - {series: 'slicd_unmatched_channels{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_store_ok{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_store_set_aside_total{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_config_reload_ok{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_mqtt_enabled{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_mqtt_connected{job="slicd",instance="a"}', values: 0x120}
    promql_expr_test:
      - expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})'
        eval_time: 25m
        exp_samples: []
      - expr: *firing
        eval_time: 58m
        exp_samples: []
      - expr: *firing
        eval_time: 90m
        exp_samples: []

  - name: a drift is passed on at once, and ends with its alarm
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_alarm_active{job="slicd",instance="a",kind="drift",subject="OAK/I1"}', values: _ _ 1x5 stale}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="SlicdInstrumentAlarm"}', value: 1}
      - expr: *firing
        eval_time: 9m
        exp_samples: []
    alert_rule_test:
      - alertname: SlicdInstrumentAlarm
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: slicd, instance: a, kind: drift, subject: OAK/I1}
            exp_annotations:
              summary: drift alarm on OAK/I1
              description: "`slicd status` on a says what moved, since when, and what to check."

  - name: a silent PDC is one alert
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_alarm_active{job="slicd",instance="a",kind="data",subject="pdc"}', values: 1x120}
      - {series: 'slicd_source_up{job="slicd",instance="a",source="pdc"}', values: 0x120}
      - {series: 'slicd_frames_total{job="slicd",instance="a",source="pdc"}', values: 0x120}
      - {series: 'slicd_frames_rejected_total{job="slicd",instance="a",source="pdc",reason="crc"}', values: 0x120}
      - {series: 'slicd_cycles_total{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_unmatched_channels{job="slicd",instance="a"}', values: 40x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="SlicdDataAlarm"}', value: 1}

  - name: a tenth of the frames is rejected, for two reasons
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_frames_total{job="slicd",instance="a",source="pdc"}', values: 0+1800x120}
      - {series: 'slicd_frames_rejected_total{job="slicd",instance="a",source="pdc",reason="crc"}', values: 0+90x120}
      - {series: 'slicd_frames_rejected_total{job="slicd",instance="a",source="pdc",reason="late"}', values: 0+90x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: []
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SlicdFramesRejected"}', value: 1}

  - name: frames arrive under other names, and nothing is solved
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_source_up{job="slicd",instance="a",source="pdc"}', values: 1x120}
      - {series: 'slicd_unmatched_channels{job="slicd",instance="a"}', values: 40x120}
      - {series: 'slicd_cycles_total{job="slicd",instance="a"}', values: 7x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: []
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SlicdChannelsUnmatched"}', value: 1}
          - {labels: '{alertname="SlicdNoResults"}', value: 1}

  - name: the daemon is down, then its job is removed
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1 0x10 stale}
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="SlicdDown"}', value: 1}
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SlicdNotScraped"}', value: 1}

  - name: the daemon keeps restarting
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'process_start_time_seconds{job="slicd",instance="a"}', values: 0x5 300x5 600x5 900x100}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: []
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="SlicdRestarting"}', value: 1}
      - expr: *firing
        eval_time: 60m
        exp_samples: []

  - name: solving is in lasting trouble
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_fits_failed_total{job="slicd",instance="a"}', values: 0+1x120}
      - {series: 'slicd_cycles_skipped_total{job="slicd",instance="a"}', values: 0+1x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples: []
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="SlicdFitsFailing"}', value: 1}
          - {labels: '{alertname="SlicdCyclesSkipped"}', value: 1}

  - name: the state was damaged, the disk is full and a reload was refused
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'process_start_time_seconds{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_store_set_aside_total{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_store_ok{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_config_reload_ok{job="slicd",instance="a"}', values: 0x120}
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="SlicdStateSetAside"}', value: 1}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="SlicdStateSetAside"}', value: 1}
          - {labels: '{alertname="SlicdStateNotSaved"}', value: 1}
          - {labels: '{alertname="SlicdReloadRefused"}', value: 1}

  - name: the broker is away, events are lost, then its ACL discards messages
    interval: 1m
    input_series:
      - {series: 'up{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_mqtt_enabled{job="slicd",instance="a"}', values: 1x120}
      - {series: 'slicd_mqtt_connected{job="slicd",instance="a"}', values: 0x30 1x90}
      - {series: 'slicd_mqtt_delivery_confirmed{job="slicd",instance="a"}', values: 0x120}
      - {series: 'slicd_mqtt_dropped_events_total{job="slicd",instance="a"}', values: 0x20 5x100}
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="SlicdBrokerDown"}', value: 1}
      - expr: *firing
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="SlicdBrokerDown"}', value: 1}
          - {labels: '{alertname="SlicdAlarmEventsLost"}', value: 1}
      - expr: *firing
        eval_time: 100m
        exp_samples:
          - {labels: '{alertname="SlicdDeliveryUnconfirmed"}', value: 1}
