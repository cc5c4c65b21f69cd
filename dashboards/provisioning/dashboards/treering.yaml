apiVersion: 1
providers:
  - name: treering
    type: file
    options:
      # The folder that holds cluster.json and node.json.
      path: /etc/treering/dashboards
