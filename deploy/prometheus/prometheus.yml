global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard look for this job.
  - job_name: spherewatch
    static_configs:
      - targets: ["service:9464"]  # outside the compose file: output.http
    # The compose file's optional antenna. Found by name, so that it is not missed while its profile is off.
    dns_sd_configs:
      - names: [second]
        type: A
        port: 9464

  # With `spherewatch alerts --http 127.0.0.1:9466`:
  # - job_name: spherewatch-alerts
  #   static_configs:
  #     - targets: ["127.0.0.1:9466"]
