# promtool test rules ops/alerts.test.yml
rule_files: [alerts.yml]
tests:
  - name: workers fail after ten good minutes
    interval: 1m
    input_series:
      - { series: 'up{job="glbstream",instance="a"}', values: 1x10 0x10 }
      - { series: 'glbstream_ready{agent="dispatcher",instance="b"}', values: 1x10 0x10 }
      - { series: 'glbstream_ready{agent="monitor",instance="b"}', values: 1x21 }
    alert_rule_test:
      - { eval_time: 12m, alertname: GlbstreamWorkerDown }
      - { eval_time: 12m, alertname: GlbstreamNoDispatcher }
      - { eval_time: 15m, alertname: GlbstreamNotReady }
      - eval_time: 13m
        alertname: GlbstreamWorkerDown
        exp_alerts:
          - exp_labels: { severity: warning, job: glbstream, instance: a }
            exp_annotations: { summary: a does not answer. }
      - eval_time: 13m
        alertname: GlbstreamNoDispatcher
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "No dispatcher is ready, so no job is being assigned." }
      - eval_time: 16m
        alertname: GlbstreamNotReady
        exp_alerts:
          - exp_labels: { severity: warning, agent: dispatcher, instance: b }
            exp_annotations: { summary: The dispatcher on b is not ready. See its /readyz. }

  - name: dispatch degrades after ten good minutes
    interval: 1m
    input_series:
      - { series: 'glbstream_lag_records{agent="dispatcher",partition="0"}', values: 6000x30 }
      - { series: 'glbstream_lag_records{agent="dispatcher",partition="1"}', values: 0x10 6000x19 }
      - { series: 'glbstream_dead_letters_total{reason="invalid"}', values: 0x10 3x19 }
      - { series: 'glbstream_dead_letters_total{reason="duplicate"}', values: 5x30 }
      - { series: 'glbstream_commit_seconds_bucket{agent="dispatcher",le="1.0"}', values: 0+100x10 1090+90x19 }
      - { series: 'glbstream_commit_seconds_bucket{agent="dispatcher",le="2.5"}', values: 0+100x30 }
      - { series: 'glbstream_commit_seconds_bucket{agent="dispatcher",le="+Inf"}', values: 0+100x30 }
    alert_rule_test:
      - { eval_time: 10m, alertname: GlbstreamLagging }
      - { eval_time: 10m, alertname: GlbstreamDeadLetters }
      - { eval_time: 25m, alertname: GlbstreamDeadLetters }
      - { eval_time: 15m, alertname: GlbstreamSlowCommits }
      - eval_time: 16m
        alertname: GlbstreamLagging
        exp_alerts:
          - exp_labels: { severity: warning, agent: dispatcher }
            exp_annotations: { summary: The dispatcher is 12000 records behind. }
      - eval_time: 11m
        alertname: GlbstreamDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, reason: invalid }
            exp_annotations:
              summary: "There are new invalid dead letters. Run: glbstream tail --dead-letters --no-follow"
      - eval_time: 25m
        alertname: GlbstreamSlowCommits
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: The slowest 1% of commits take over a second. Check the brokers. }

  - name: only a pool with many jobs is judged on its balance
    interval: 1m
    input_series:
      - { series: 'glbstream_pool_ratio{pool="poor"}', values: 2.5x30 }
      - { series: 'glbstream_pool_jobs{pool="poor"}', values: 5000x30 }
      - { series: 'glbstream_pool_ratio{pool="young"}', values: 2.5x30 }
      - { series: 'glbstream_pool_jobs{pool="young"}', values: 10x30 }
      - { series: 'glbstream_pool_ratio{pool="good"}', values: 1.1x30 }
      - { series: 'glbstream_pool_jobs{pool="good"}', values: 5000x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: GlbstreamPoorBalance
        exp_alerts:
          - exp_labels: { severity: info, pool: poor }
            exp_annotations: { summary: The norm of pool poor is 2.5 times its lower bound. }
