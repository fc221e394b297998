# A quiet topic sets off none of these. Tests: promtool test rules alerts_test.yml
groups:
  - name: online-sqn
    rules:
      - record: model:online_sqn_lag_messages:sum
        expr: sum by (model) (max by (model, topic, partition) (online_sqn_lag_messages))

      - alert: OnlineSQNDown
        # The second half notices a job whose last pod has left service discovery.
        expr: |
          max by (model, job) (up{job=~"online-sqn-.+"}) == 0
          or max by (model, job) (max_over_time(up{job=~"online-sqn-.+"}[1h]))
            unless max by (model, job) (up)
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "No {{ $labels.job }} of {{ $labels.model }} answers."
          action: >-
            Read the last line of its log, which names the cause and the remedy, and look for an
            out-of-memory kill. Restarting is safe: learning resumes from the store's offsets.

      - alert: OnlineSQNLearnerStalled
        expr: |
          online_sqn_connected == 0
          or min_over_time(online_sqn_embedded_learner_up[2m]) == 0
          or (online_sqn_poll_age_seconds > 300 and online_sqn_snapshot_version > 0)
          or (
            sum without (topic, partition) (min_over_time(online_sqn_lag_messages[5m])) > 0
            unless rate(online_sqn_rows_learned_total[5m])
              + sum without (reason) (rate(online_sqn_rows_rejected_total[5m])) > 0
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Learner {{ $labels.instance }} has stopped reading."
          action: >-
            If online_sqn_connected is 0, check the brokers, the network and the credentials.
            A learner inside a server logs why it stopped, and tries again by itself.
            Otherwise look for a hung store or a transaction that a producer has left open, and
            restart the learner. No row is lost while the topic retains it.

      - alert: OnlineSQNLearnerLagging
        # A backlog that will clear within half an hour needs nobody.
        expr: |
          model:online_sqn_lag_messages:sum > 10000
          and predict_linear(model:online_sqn_lag_messages:sum[10m], 1800) > 10000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} is {{ $value | humanize }} messages behind, and not catching up."
          action: >-
            See which stage takes the time. For "read", use --kafka-client confluent or send more
            rows to a message. For "learn" or "score", add learners, up to one for each partition.
            For "snapshot", raise --snapshot-every.

      - alert: OnlineSQNSnapshotStale
        expr: online_sqn_rows_unsaved > 0 unless online_sqn_snapshot_age_seconds < 600
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Learner {{ $labels.instance }} has rows that it has not written to the store."
          action: >-
            Its log says why each snapshot failed: most often a full disk or expired credentials.
            Mend that and the next snapshot holds every row. Servers keep their version meanwhile.

      - alert: OnlineSQNRowsRejected
        expr: |
          sum by (model) (rate(online_sqn_rows_rejected_total{reason!~"tombstone|change_event|left_out"}[5m]))
          / sum by (model) (
            rate(online_sqn_rows_learned_total[5m])
            + sum without (reason) (rate(online_sqn_rows_rejected_total[5m]))
          ) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} rejects {{ $value | humanizePercentage }} of its rows."
          action: >-
            Read the newest dead letters, each of which names its offset and its fault. A producer
            has probably renamed a column or changed its type.

      - alert: OnlineSQNWorseThanBaseline
        # A model that never predicts a rare class has the baseline's error, but not its log loss.
        expr: |
          avg by (model) (online_sqn_recent_error{predictor="model"})
          > 1.05 * avg by (model) (online_sqn_recent_error{predictor="baseline"})
          or avg by (model) (online_sqn_recent_log_loss{predictor="model"})
          > 1.05 * avg by (model) (online_sqn_recent_log_loss{predictor="baseline"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.model }} predicts worse than the mean or the class shares."
          action: >-
            Find on the status page when it began. After bad data, follow docs/bad-day.md to
            undo it. After a real change, learn a new store with --half-life.

      - alert: OnlineSQNLabelsStopped
        # No label in 15 minutes, though the last day's share of labelled rows would give 20.
        # The second half notices labels that never began.
        expr: |
          sum by (model) (increase(online_sqn_join_rows_total{outcome="labelled"}[15m])) == 0
          and (
            (
              sum by (model) (increase(online_sqn_join_rows_total[15m]))
              + sum by (model) (delta(online_sqn_join_rows_waiting[15m]))
            )
            * sum by (model) (increase(online_sqn_join_rows_total{outcome="labelled"}[1d]))
            / (
              sum by (model) (increase(online_sqn_join_rows_total[1d]))
              + sum by (model) (online_sqn_join_rows_waiting)
            ) > 20
          )
          or sum by (model) (increase(online_sqn_join_rows_total{outcome="labelled"}[1d])) == 0
          and sum by (model) (increase(online_sqn_join_rows_total[15m])) > 0
          and sum by (model) (increase(online_sqn_join_rows_total[1d])) > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Rows of {{ $labels.model }} keep coming, but their labels do not."
          action: >-
            Check whatever reports the outcomes. If online_sqn_join_labels_unmatched_total rises,
            the labels' ids no longer match: read the dead letters. With --default-label every row
            is now learned as that label, so pin a good version until the labels are back.

      - alert: OnlineSQNServerBehind
        expr: |
          online_sqn_served_version == 0
          or (
            online_sqn_served_age_seconds
              - on (model) group_left () min by (model) (online_sqn_snapshot_age_seconds) > 300
            unless online_sqn_served_pinned == 1
            unless online_sqn_guard_refusing == 1
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Server {{ $labels.instance }} has no model, or not the newest."
          action: >-
            Its status page and its log name the file that it cannot load. Check that it mounts
            the learners' store, and that its release is no older than theirs.

      - alert: OnlineSQNInputsMoved
        expr: sum by (model) (max by (model, change) (online_sqn_moved_columns)) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Requests for {{ $labels.model }} are unlike the rows that it has learned."
          action: >-
            The status page and the server's log name the column. A client has probably changed
            its unit, stopped filling it or renamed a value. If those rows are learned too,
            follow docs/bad-day.md to undo them.

      - alert: OnlineSQNGuardRefusing
        expr: max by (model) (online_sqn_guard_refusing) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The newest version of {{ $labels.model }} is clearly worse on the guard's rows."
          action: >-
            The last good version is still served, and the status page has both losses. After bad
            data, follow docs/bad-day.md. After a real change, restart with newer rows in --guard.

      - alert: OnlineSQNServerErrors
        # A server that is collecting its first rows is expected to answer 503.
        # The "or" is for servers of earlier releases, which do not count those.
        expr: |
          (
            sum by (model) (rate(online_sqn_http_requests_total{route=~"predict|infer|learn", code=~"5.."}[5m]))
              - sum by (model) (rate(online_sqn_requests_before_model_total[5m]))
            or sum by (model) (rate(online_sqn_http_requests_total{route=~"predict|infer|learn", code=~"5.."}[5m]))
          )
          / sum by (model) (rate(online_sqn_http_requests_total{route=~"predict|infer|learn"}[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests for {{ $labels.model }} fail."
          action: >-
            A 503 means that a server has no model: check its store. For a 500, its log has the
            cause.
