# Each case has a model that is "sick" in one way, beside models that come close and are well.
# It lists every alert that fires, so all the others are shown to stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: OnlineSQNDown
    interval: 1m
    input_series:
      - {series: 'up{job="online-sqn-server", model="sick"}', values: 1x9 0x20}
      - {series: 'up{job="online-sqn-learner", model="vanished"}', values: 1x9 stale}
      - {series: 'up{job="online-sqn-server", model="restarted"}', values: 1x9 0 0 1x18}
      - {series: 'up{job="online-sqn-server", model="one-left", instance="a"}', values: 0x30}
      - {series: 'up{job="online-sqn-server", model="one-left", instance="b"}', values: 1x30}
      - {series: 'up{job="node", model="not-ours"}', values: 0x30}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, model) (ALERTS{alertstate="firing"})', eval_time: 11m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="OnlineSQNDown", model="sick"}', value: 1}
          - {labels: '{alertname="OnlineSQNDown", model="vanished"}', value: 1}

  - name: OnlineSQNLearnerStalled
    interval: 1m
    input_series:
      - {series: 'online_sqn_connected{model="cut-off"}', values: 1x9 0x20}
      - {series: 'online_sqn_embedded_learner_up{model="embedded"}', values: 1x9 0x20}
      - {series: 'online_sqn_poll_age_seconds{model="hung"}', values: 0x9 0+60x20}
      - {series: 'online_sqn_snapshot_version{model="hung"}', values: 7x30}
      - {series: 'online_sqn_lag_messages{model="sick", partition="0"}', values: 5x30}
      - {series: 'online_sqn_rows_learned_total{model="sick"}', values: 0+9x9 90x20}
      - {series: 'online_sqn_rows_rejected_total{model="sick", reason="malformed"}', values: 0x30}
      - {series: 'online_sqn_connected{model="quiet"}', values: 1x30}
      - {series: 'online_sqn_lag_messages{model="quiet", partition="0"}', values: 0x30}
      - {series: 'online_sqn_rows_learned_total{model="quiet"}', values: 90x30}
      - {series: 'online_sqn_rows_rejected_total{model="quiet", reason="malformed"}', values: 0x30}
      - {series: 'online_sqn_lag_messages{model="deletes", partition="0"}', values: 5x30}
      - {series: 'online_sqn_rows_learned_total{model="deletes"}', values: 90x30}
      - {series: 'online_sqn_rows_rejected_total{model="deletes", reason="tombstone"}', values: 0+9x30}
      - {series: 'online_sqn_poll_age_seconds{model="awaits-first-row"}', values: 0+60x30}
      - {series: 'online_sqn_snapshot_version{model="awaits-first-row"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 12m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="OnlineSQNLearnerStalled", model="cut-off"}', value: 1}
          - {labels: '{alertname="OnlineSQNLearnerStalled", model="embedded"}', value: 1}
          - {labels: '{alertname="OnlineSQNLearnerStalled", model="hung"}', value: 1}
          - {labels: '{alertname="OnlineSQNLearnerStalled", model="sick"}', value: 1}

  - name: OnlineSQNLearnerLagging
    interval: 1m
    input_series:
      - {series: 'online_sqn_lag_messages{model="sick", partition="0"}', values: 0+500x30}
      - {series: 'online_sqn_lag_messages{model="sick", partition="1"}', values: 0+500x30}
      - {series: 'online_sqn_rows_learned_total{model="sick"}', values: 0+900x30}
      - {series: 'online_sqn_rows_rejected_total{model="sick", reason="malformed"}', values: 0x30}
      - {series: 'online_sqn_lag_messages{model="catching-up", partition="0"}', values: 400000-10000x30}
      - {series: 'online_sqn_rows_learned_total{model="catching-up"}', values: 0+900x30}
      - {series: 'online_sqn_rows_rejected_total{model="catching-up", reason="malformed"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="OnlineSQNLearnerLagging", model="sick"}', value: 1}]

  - name: OnlineSQNSnapshotStale
    interval: 1m
    input_series:
      - {series: 'online_sqn_rows_unsaved{model="sick"}', values: 1+100x30}
      - {series: 'online_sqn_snapshot_age_seconds{model="sick"}', values: 0+60x30}
      - {series: 'online_sqn_rows_unsaved{model="never-saved"}', values: 1+100x30}
      - {series: 'online_sqn_rows_unsaved{model="quiet"}', values: 0x28 5 5}
      - {series: 'online_sqn_snapshot_age_seconds{model="quiet"}', values: 0+60x30}
      - {series: 'online_sqn_rows_unsaved{model="busy"}', values: 500x30}
      - {series: 'online_sqn_snapshot_age_seconds{model="busy"}', values: 5x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="OnlineSQNSnapshotStale", model="sick"}', value: 1}
          - {labels: '{alertname="OnlineSQNSnapshotStale", model="never-saved"}', value: 1}

  - name: OnlineSQNRowsRejected
    interval: 1m
    input_series:
      - {series: 'online_sqn_rows_learned_total{model="sick"}', values: 0+940x30}
      - {series: 'online_sqn_rows_rejected_total{model="sick", reason="bad_value"}', values: 0+60x30}
      - {series: 'online_sqn_rows_learned_total{model="well"}', values: 0+660x30}
      - {series: 'online_sqn_rows_rejected_total{model="well", reason="bad_value"}', values: 0+40x30}
      - {series: 'online_sqn_rows_rejected_total{model="well", reason="change_event"}', values: 0+300x30}
      - {series: 'online_sqn_rows_learned_total{model="quiet"}', values: 0x30}
      - {series: 'online_sqn_rows_rejected_total{model="quiet", reason="bad_value"}', values: 9x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="OnlineSQNRowsRejected", model="sick"}', value: 1}]

  - name: OnlineSQNWorseThanBaseline
    interval: 1m
    input_series:
      - {series: 'online_sqn_recent_error{model="sick", predictor="model"}', values: 0.1x9 0.6x20}
      - {series: 'online_sqn_recent_error{model="sick", predictor="baseline"}', values: 0.5x30}
      - {series: 'online_sqn_recent_error{model="recovered", predictor="model"}', values: 0.6x9 0.1x20}
      - {series: 'online_sqn_recent_error{model="recovered", predictor="baseline"}', values: 0.5x30}
      - {series: 'online_sqn_recent_error{model="level", predictor="model"}', values: 0.51x30}
      - {series: 'online_sqn_recent_error{model="level", predictor="baseline"}', values: 0.5x30}
      - {series: 'online_sqn_recent_error{model="rare", predictor="model"}', values: 0.01x30}
      - {series: 'online_sqn_recent_error{model="rare", predictor="baseline"}', values: 0.01x30}
      - {series: 'online_sqn_recent_log_loss{model="rare", predictor="model"}', values: 0.04x9 0.07x20}
      - {series: 'online_sqn_recent_log_loss{model="rare", predictor="baseline"}', values: 0.056x30}
      - {series: 'online_sqn_recent_log_loss{model="level", predictor="model"}', values: 0.7x30}
      - {series: 'online_sqn_recent_log_loss{model="level", predictor="baseline"}', values: 0.69x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="OnlineSQNWorseThanBaseline", model="sick"}', value: 1}
          - {labels: '{alertname="OnlineSQNWorseThanBaseline", model="rare"}', value: 1}

  - name: OnlineSQNLabelsStopped
    interval: 1m
    input_series:
      - {series: 'online_sqn_join_rows_total{model="piling-up", outcome="labelled"}', values: 0+100x29 3000x30}
      - {series: 'online_sqn_join_rows_total{model="piling-up", outcome="defaulted"}', values: 0x60}
      - {series: 'online_sqn_join_rows_waiting{model="piling-up"}', values: 50x29 50+100x30}
      - {series: 'online_sqn_join_rows_total{model="all-defaulted", outcome="labelled"}', values: 0+10x29 300x30}
      - {series: 'online_sqn_join_rows_total{model="all-defaulted", outcome="defaulted"}', values: 0+90x29 2700+100x30}
      - {series: 'online_sqn_join_rows_waiting{model="all-defaulted"}', values: 500x60}
      - {series: 'online_sqn_join_rows_total{model="never-began", outcome="labelled"}', values: 0x60}
      - {series: 'online_sqn_join_rows_total{model="never-began", outcome="defaulted"}', values: 0x29 0+100x30}
      - {series: 'online_sqn_join_rows_waiting{model="never-began"}', values: 0+100x29 3000x30}
      - {series: 'online_sqn_join_rows_total{model="well", outcome="labelled"}', values: 0+10x60}
      - {series: 'online_sqn_join_rows_total{model="well", outcome="defaulted"}', values: 0+90x60}
      - {series: 'online_sqn_join_rows_waiting{model="well"}', values: 500x60}
      - {series: 'online_sqn_join_rows_total{model="quiet", outcome="labelled"}', values: 0+10x29 300x30}
      - {series: 'online_sqn_join_rows_total{model="quiet", outcome="defaulted"}', values: 0+90x29 2700+10x30}
      - {series: 'online_sqn_join_rows_waiting{model="quiet"}', values: 500x29 500-10x30}
      - {series: 'online_sqn_join_rows_total{model="rare-labels", outcome="labelled"}', values: 0x9 1x19 2x30}
      - {series: 'online_sqn_join_rows_total{model="rare-labels", outcome="defaulted"}', values: 0+100x60}
      - {series: 'online_sqn_join_rows_waiting{model="rare-labels"}', values: 500x60}
      - {series: 'online_sqn_join_rows_total{model="first-wait", outcome="labelled"}', values: 0x60}
      - {series: 'online_sqn_join_rows_total{model="first-wait", outcome="defaulted"}', values: 0x60}
      - {series: 'online_sqn_join_rows_waiting{model="first-wait"}', values: 0+100x60}
      - {series: 'online_sqn_join_rows_total{model="restarted", outcome="labelled"}', values: 0+100x29 0+100x30}
      - {series: 'online_sqn_join_rows_total{model="restarted", outcome="defaulted"}', values: 0x60}
      - {series: 'online_sqn_join_rows_waiting{model="restarted"}', values: 50x60}
    promql_expr_test:
      - {expr: *firing, eval_time: 40m, exp_samples: []}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="OnlineSQNLabelsStopped", model="piling-up"}', value: 1}
          - {labels: '{alertname="OnlineSQNLabelsStopped", model="all-defaulted"}', value: 1}
          - {labels: '{alertname="OnlineSQNLabelsStopped", model="never-began"}', value: 1}

  - name: OnlineSQNServerBehind
    interval: 1m
    input_series:
      - {series: 'online_sqn_snapshot_age_seconds{model="sick", job="learner"}', values: 5x30}
      - {series: 'online_sqn_served_age_seconds{model="sick"}', values: 0+60x30}
      - {series: 'online_sqn_served_pinned{model="sick"}', values: 0x30}
      - {series: 'online_sqn_served_version{model="empty"}', values: 0x30}
      - {series: 'online_sqn_snapshot_age_seconds{model="pinned", job="learner"}', values: 5x30}
      - {series: 'online_sqn_served_age_seconds{model="pinned"}', values: 0+60x30}
      - {series: 'online_sqn_served_pinned{model="pinned"}', values: 1x30}
      - {series: 'online_sqn_snapshot_age_seconds{model="quiet", job="learner"}', values: 0+60x30}
      - {series: 'online_sqn_served_age_seconds{model="quiet"}', values: 0+60x30}
      - {series: 'online_sqn_served_version{model="quiet"}', values: 7x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="OnlineSQNServerBehind", model="sick"}', value: 1}
          - {labels: '{alertname="OnlineSQNServerBehind", model="empty"}', value: 1}

  - name: OnlineSQNInputsMoved
    interval: 1m
    input_series:
      - {series: 'online_sqn_moved_columns{model="sick", change="range"}', values: 1x30}
      - {series: 'online_sqn_moved_columns{model="sick", change="gaps"}', values: 0x30}
      - {series: 'online_sqn_moved_columns{model="blip", change="gaps"}', values: 0x28 1 1}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="OnlineSQNInputsMoved", model="sick"}', value: 1}]

  - name: OnlineSQNGuardRefusing
    interval: 1m
    input_series:
      - {series: 'online_sqn_guard_refusing{model="sick"}', values: 1x30}
      - {series: 'online_sqn_snapshot_age_seconds{model="sick", job="learner"}', values: 5x30}
      - {series: 'online_sqn_served_age_seconds{model="sick"}', values: 0+60x30}
      - {series: 'online_sqn_guard_refusing{model="well"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="OnlineSQNGuardRefusing", model="sick"}', value: 1}]

  - name: OnlineSQNServerErrors
    interval: 1m
    input_series:
      - {series: 'online_sqn_http_requests_total{model="sick", route="predict", code="200"}', values: 0+980x30}
      - {series: 'online_sqn_http_requests_total{model="sick", route="infer", code="500"}', values: 0+20x30}
      - {series: 'online_sqn_http_requests_total{model="well", route="predict", code="400"}', values: 0+995x30}
      - {series: 'online_sqn_http_requests_total{model="well", route="predict", code="500"}', values: 0+5x30}
      - {series: 'online_sqn_http_requests_total{model="well", route="health", code="503"}', values: 0+99x30}
      - {series: 'online_sqn_http_requests_total{model="new", route="predict", code="503"}', values: 0+50x30}
      - {series: 'online_sqn_requests_before_model_total{model="new"}', values: 0+50x30}
      - {series: 'online_sqn_http_requests_total{model="new-and-sick", route="predict", code="503"}', values: 0+50x30}
      - {series: 'online_sqn_http_requests_total{model="new-and-sick", route="learn", code="503"}', values: 0+5x30}
      - {series: 'online_sqn_requests_before_model_total{model="new-and-sick"}', values: 0+50x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="OnlineSQNServerErrors", model="sick"}', value: 1}
          - {labels: '{alertname="OnlineSQNServerErrors", model="new-and-sick"}', value: 1}
