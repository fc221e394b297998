apiVersion: 1
providers:
  - name: online-sqn
    type: file
    options:
      path: /etc/dashboards
