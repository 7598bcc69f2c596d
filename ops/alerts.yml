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

      # Every alert on a pool is silent while there is no monitor.
      - alert: GlbstreamNoMonitor
        expr: absent(glbstream_ready{agent="monitor"} == 1)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No monitor is ready, so the pools have no figures and no alerts.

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

      # `increase` misses a series whose first sample is not 0, so a new one counts whole.
      - alert: GlbstreamDeadLetters
        expr: |
          sum by (job, reason) (
            (glbstream_dead_letters_total unless last_over_time(glbstream_dead_letters_total[1d] offset 10m))
            or increase(glbstream_dead_letters_total[10m])) > 0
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

      - alert: GlbstreamOutputsDiffer
        expr: |
          max by (job, pool) (
            (glbstream_pool_differences_total unless glbstream_pool_differences_total offset 1h)
            or increase(glbstream_pool_differences_total[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.pool }} has published outputs that its replay does not give. Run: glbstream verify"

      - alert: GlbstreamJobsCannotRun
        expr: glbstream_pool_stuck_jobs > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No machine can run {{ $value }} jobs of pool {{ $labels.pool }}. For why, run: glbstream status"

      # Set the thresholds of the next two from how long your users can wait.
      - alert: GlbstreamLongWait
        expr: glbstream_pool_oldest_wait_seconds > 900
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A job of pool {{ $labels.pool }} has waited {{ $value | humanizeDuration }}."

      - alert: GlbstreamBacklog
        expr: glbstream_group_backlog_seconds / (glbstream_group_slots > 0) > 900
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'In pool {{ $labels.pool }}, group "{{ $labels.group }}" needs {{ $value | humanizeDuration }} to clear its backlog. Add machines.'

      # A pool's counts move with it from worker to worker, so we compare with the last one known.
      - alert: GlbstreamMachineLost
        expr: |
          max by (job, pool) (glbstream_pool_lost_machines_total) > (
            max by (job, pool) (last_over_time(glbstream_pool_lost_machines_total[1d] offset 10m))
            or 0 * max by (job, pool) (glbstream_pool_lost_machines_total))
        labels: { severity: warning }
        annotations:
          summary: "Pool {{ $labels.pool }} has lost a machine. Run: glbstream status"

      - alert: GlbstreamMachineFailing
        expr: max by (job, pool) (max_over_time(glbstream_pool_machines{state="resting"}[2m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A machine of pool {{ $labels.pool }} keeps failing jobs that others finish. Run: glbstream status"

      - alert: GlbstreamManyRetries
        expr: rate(glbstream_pool_retries_total[10m]) > 0.1 * rate(glbstream_pool_finished_total[10m])
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Pool {{ $labels.pool }} retries more than one attempt for every ten jobs that finish."

      # In an open pool, this is the only sign that a machine has died with jobs in hand.
      - alert: GlbstreamJobsTimingOut
        expr: |
          max by (job, pool) (glbstream_pool_timed_out_total) > (
            max by (job, pool) (last_over_time(glbstream_pool_timed_out_total[1d] offset 10m))
            or 0 * max by (job, pool) (glbstream_pool_timed_out_total))
        labels: { severity: warning }
        annotations:
          summary: "Jobs of pool {{ $labels.pool }} have timed out. For their machines, run: glbstream status"

      # The lower bound is not tight, so set the threshold from your pools' usual ratios. Where jobs
      # finish, a pool aims at a quick response, and its total loads need not be even.
      - alert: GlbstreamPoorBalance
        expr: glbstream_pool_ratio > 2 and glbstream_pool_jobs > 1000 unless glbstream_pool_waiting_jobs
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "The norm of pool {{ $labels.pool }} is {{ $value | humanize }} times its lower bound."
