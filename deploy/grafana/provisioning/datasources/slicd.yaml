# Leave this out if Grafana already has your Prometheus: the dashboard lets you pick one.
apiVersion: 1
datasources:
  - name: slicd Prometheus
    uid: slicd-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    editable: false
    jsonData:
      timeInterval: 30s # the scrape interval, from which Grafana sizes its rate windows
