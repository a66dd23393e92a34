# One target for each service's --dashboard port: prometheus --config.file docker/prometheus.yml
global:
  scrape_interval: 2s
scrape_configs:
  - job_name: rtclean
    static_configs:
      - targets: ["127.0.0.1:8080", "127.0.0.1:8081"]
