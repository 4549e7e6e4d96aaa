apiVersion: 1
providers:
  - name: winnow
    type: file
    options:
      path: /var/lib/grafana/dashboards
