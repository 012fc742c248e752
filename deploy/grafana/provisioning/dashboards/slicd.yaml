apiVersion: 1
providers:
  - name: slicd
    type: file
    folder: slicd
    options:
      path: /var/lib/grafana/dashboards/slicd
