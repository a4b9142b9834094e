global:
  scrape_interval: 5s
  evaluation_interval: 5s

# Without an Alertmanager, alerts reach nobody: they only show on Prometheus's Alerts page.
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]

# The alerts and the Grafana dashboard both need recording.yml.
rule_files:
  - recording.yml
  - alerts.yml

scrape_configs:
  # FreshslotDaemonDown looks for this job name.
  - job_name: freshslot
    static_configs:
      - targets: ["127.0.0.1:9464"]
