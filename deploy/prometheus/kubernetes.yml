# For the pods of deploy/kubernetes. It gives them the labels that the alerts and dashboard use.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: online-sqn
    scrape_interval: 15s
    kubernetes_sd_configs:
      - role: pod
        selectors:
          - role: pod
            label: app.kubernetes.io/name=online-sqn
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]
        target_label: job
        replacement: online-sqn-$1
      - source_labels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance]
        target_label: model
      - source_labels: [__meta_kubernetes_pod_name]
        target_label: instance
