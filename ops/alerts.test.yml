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
      - { series: 'glbstream_pool_ratio{pool="queue"}', values: 2.5x30 }
      - { series: 'glbstream_pool_jobs{pool="queue"}', values: 5000x30 }
      - { series: 'glbstream_pool_waiting_jobs{pool="queue"}', values: 0x30 }
      - { series: 'glbstream_pool_ratio{pool="good"}', values: 1.1x30 }
      - { series: 'glbstream_pool_jobs{pool="good"}', values: 5000x30 }
    alert_rule_test:
      - eval_time: 30m
        alertname: GlbstreamPoorBalance
        exp_alerts:
          - exp_labels: { severity: info, pool: poor }
            exp_annotations: { summary: The norm of pool poor is 2.5 times its lower bound. }

  - name: jobs pile up after ten good minutes
    interval: 1m
    input_series:
      - { series: 'glbstream_pool_stuck_jobs{pool="q"}', values: 0x10 4x29 }
      - { series: 'glbstream_pool_oldest_wait_seconds{pool="q"}', values: 30x10 1200x29 }
      - { series: 'glbstream_group_backlog_seconds{pool="q",group="small"}', values: 100x10 2400x29 }
      - { series: 'glbstream_group_slots{pool="q",group="small"}', values: 2x40 }
      - { series: 'glbstream_group_backlog_seconds{pool="q",group="large"}', values: 2400x40 }
      - { series: 'glbstream_group_slots{pool="q",group="large"}', values: 100x40 }
      - { series: 'glbstream_group_backlog_seconds{pool="q",group="empty"}', values: 2400x40 }
      - { series: 'glbstream_group_slots{pool="q",group="empty"}', values: 0x40 }
    alert_rule_test:
      - { eval_time: 15m, alertname: GlbstreamJobsCannotRun }
      - eval_time: 16m
        alertname: GlbstreamJobsCannotRun
        exp_alerts:
          - exp_labels: { severity: critical, pool: q }
            exp_annotations:
              summary: 'No machine can run 4 jobs of pool q. For why, run: glbstream status'
      - { eval_time: 15m, alertname: GlbstreamLongWait }
      - eval_time: 16m
        alertname: GlbstreamLongWait
        exp_alerts:
          - exp_labels: { severity: warning, pool: q }
            exp_annotations:
              summary: 'A job of pool q has waited 20m 0s.'
      - { eval_time: 25m, alertname: GlbstreamBacklog }
      - eval_time: 26m
        alertname: GlbstreamBacklog
        exp_alerts:
          - exp_labels: { severity: warning, pool: q, group: small }
            exp_annotations:
              summary: 'In pool q, group "small" needs 20m 0s to clear its backlog. Add machines.'

  - name: machines and outputs go wrong after ten good minutes
    interval: 1m
    input_series:
      - { series: 'glbstream_pool_lost_machines_total{pool="q"}', values: 2x10 3x29 }
      - { series: 'glbstream_pool_timed_out_total{pool="q"}', values: 7x10 9x29 }
      - { series: 'glbstream_pool_differences_total{pool="q"}', values: 0x10 1x29 }
      - { series: 'glbstream_pool_machines{pool="q",state="resting"}', values: 0x10 1x3 0 1x24 }
      - { series: 'glbstream_pool_machines{pool="brief",state="resting"}', values: 0x10 1 0x28 }
      - { series: 'glbstream_pool_retries_total{pool="q"}', values: 0+1x10 60+50x29 }
      - { series: 'glbstream_pool_finished_total{pool="q"}', values: 0+100x40 }
    alert_rule_test:
      - { eval_time: 10m, alertname: GlbstreamMachineLost }
      - { eval_time: 25m, alertname: GlbstreamMachineLost }
      - eval_time: 11m
        alertname: GlbstreamMachineLost
        exp_alerts:
          - exp_labels: { severity: warning, pool: q }
            exp_annotations:
              summary: 'Pool q has lost a machine. Run: glbstream status'
      - { eval_time: 10m, alertname: GlbstreamJobsTimingOut }
      - { eval_time: 25m, alertname: GlbstreamJobsTimingOut }
      - eval_time: 11m
        alertname: GlbstreamJobsTimingOut
        exp_alerts:
          - exp_labels: { severity: warning, pool: q }
            exp_annotations:
              summary: 'Jobs of pool q have timed out. For their machines, run: glbstream status'
      - { eval_time: 10m, alertname: GlbstreamOutputsDiffer }
      - eval_time: 11m
        alertname: GlbstreamOutputsDiffer
        exp_alerts:
          - exp_labels: { severity: critical, pool: q }
            exp_annotations:
              summary: 'Pool q has published outputs that its replay does not give. Run: glbstream verify'
      - { eval_time: 20m, alertname: GlbstreamMachineFailing }
      - eval_time: 21m
        alertname: GlbstreamMachineFailing
        exp_alerts:
          - exp_labels: { severity: warning, pool: q }
            exp_annotations:
              summary: 'A machine of pool q keeps failing jobs that others finish. Run: glbstream status'
      - { eval_time: 15m, alertname: GlbstreamManyRetries }
      - eval_time: 30m
        alertname: GlbstreamManyRetries
        exp_alerts:
          - exp_labels: { severity: warning, pool: q }
            exp_annotations:
              summary: 'Pool q retries more than one attempt for every ten jobs that finish.'

  - name: the monitor goes away after ten good minutes
    interval: 1m
    input_series:
      - { series: 'glbstream_ready{agent="monitor",instance="a"}', values: 1x10 stale }
      - { series: 'glbstream_ready{agent="dispatcher",instance="b"}', values: 1x30 }
    alert_rule_test:
      - { eval_time: 15m, alertname: GlbstreamNoMonitor }
      - eval_time: 16m
        alertname: GlbstreamNoMonitor
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "No monitor is ready, so the pools have no figures and no alerts." }

  - name: a count that is first seen above 0 is news, and one that only changes workers is not
    interval: 1m
    input_series:
      - { series: 'glbstream_pool_differences_total{pool="new",instance="b"}', values: _x20 1x70 }
      - { series: 'glbstream_pool_differences_total{pool="well",instance="b"}', values: _x20 0x70 }
      - { series: 'glbstream_dead_letters_total{reason="invalid",instance="b"}', values: _x20 1x70 }
      - { series: 'glbstream_pool_timed_out_total{pool="new",instance="b"}', values: _x20 1x70 }
      - { series: 'glbstream_pool_lost_machines_total{pool="moved",instance="a"}', values: 4x5 stale }
      - { series: 'glbstream_pool_lost_machines_total{pool="moved",instance="b"}', values: _x20 4x70 }
      - { series: 'glbstream_pool_lost_machines_total{pool="grew",instance="a"}', values: 4x5 stale }
      - { series: 'glbstream_pool_lost_machines_total{pool="grew",instance="b"}', values: _x20 5x70 }
    alert_rule_test:
      - eval_time: 21m
        alertname: GlbstreamOutputsDiffer
        exp_alerts:
          - exp_labels: { severity: critical, pool: new }
            exp_annotations:
              summary: 'Pool new has published outputs that its replay does not give. Run: glbstream verify'
      - eval_time: 21m
        alertname: GlbstreamDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, reason: invalid }
            exp_annotations:
              summary: "There are new invalid dead letters. Run: glbstream tail --dead-letters --no-follow"
      - eval_time: 21m
        alertname: GlbstreamJobsTimingOut
        exp_alerts:
          - exp_labels: { severity: warning, pool: new }
            exp_annotations:
              summary: 'Jobs of pool new have timed out. For their machines, run: glbstream status'
      - eval_time: 21m
        alertname: GlbstreamMachineLost
        exp_alerts:
          - exp_labels: { severity: warning, pool: grew }
            exp_annotations:
              summary: 'Pool grew has lost a machine. Run: glbstream status'
      - { eval_time: 35m, alertname: GlbstreamDeadLetters }
      - { eval_time: 35m, alertname: GlbstreamJobsTimingOut }
      - { eval_time: 35m, alertname: GlbstreamMachineLost }
      - { eval_time: 85m, alertname: GlbstreamOutputsDiffer }
