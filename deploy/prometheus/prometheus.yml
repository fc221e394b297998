# For the Compose stack. The `model` label ties together the learners and servers of one store.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: online-sqn-learner
    static_configs:
      - targets: ["learner-1:9100", "learner-2:9100"]
        labels: {model: demo}
  - job_name: online-sqn-server
    static_configs:
      - targets: ["server:8000"]
        labels: {model: demo}
