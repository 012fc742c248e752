# A whole Prometheus configuration. To add slicd to your own, copy the two entries below.

rule_files:
  - slicd.rules.yml

scrape_configs:
  - job_name: slicd # the rules and the dashboard rely on this name
    scrape_interval: 30s
    scrape_timeout: 30s
    static_configs:
      - targets: ["127.0.0.1:9712"] # the metrics.listen of each instance
