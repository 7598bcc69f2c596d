# Prometheus alert rules. They expect a deployment's workers in a scrape job named glbstream.
groups:
  - name: glbstream
    rules:
      - alert: GlbstreamWorkerDown
        expr: up{job="glbstream"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # A worker reports no agent at all until it has reached a broker.
      - alert: GlbstreamNoDispatcher
        expr: absent(glbstream_ready{agent="dispatcher"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No dispatcher is ready, so no job is being assigned.

      - alert: GlbstreamNotReady
        expr: glbstream_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.agent }} on {{ $labels.instance }} is not ready. See its /readyz."

      - alert: GlbstreamLagging
        expr: sum by (job, agent) (glbstream_lag_records) > 10000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.agent }} is {{ $value }} records behind."

      - alert: GlbstreamDeadLetters
        expr: sum by (job, reason) (increase(glbstream_dead_letters_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "There are new {{ $labels.reason }} dead letters. Run: glbstream tail --dead-letters --no-follow"

      - alert: GlbstreamSlowCommits
        expr: |
          histogram_quantile(0.99,
            sum by (job, le) (rate(glbstream_commit_seconds_bucket{agent="dispatcher"}[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The slowest 1% of commits take over a second. Check the brokers.

      # The lower bound is not tight, so set the threshold from your pools' usual ratios.
      - alert: GlbstreamPoorBalance
        expr: glbstream_pool_ratio > 2 and glbstream_pool_jobs > 1000
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "The norm of pool {{ $labels.pool }} is {{ $value | humanize }} times its lower bound."
