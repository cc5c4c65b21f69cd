global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - /etc/prometheus/alerts.yaml

scrape_configs:
  - job_name: treering
    dns_sd_configs:
      - names: [cache, edge]
        type: A
        port: 9080
        refresh_interval: 5s
