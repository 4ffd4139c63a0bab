# Example alert rules for Stowline. They expect the scrape job to be named "stowline".
groups:
  - name: stowline
    rules:
      - alert: StowlineDown
        expr: up{job="stowline"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. See `journalctl -u stowline`."

      - alert: StowlineTunnelDown
        expr: stowline_tunnel_connected == 0 and on (job, instance) stowline_info{role="agent"}
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach its hub. Run `stowline doctor` there."

      - alert: StowlineAgentOffline
        expr: stowline_agent_connected == 0 and stowline_agent_enabled == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Agent {{ $labels.agent }} is not connected."

      - alert: StowlineOutboxStuck
        expr: stowline_outbox_oldest_age_seconds > 1800
        labels: { severity: warning }
        annotations:
          summary: "A message on {{ $labels.channel }} has not been delivered for over 30 minutes."

      - alert: StowlineInboxStuck
        expr: stowline_inbox_oldest_age_seconds > 1800
        labels: { severity: warning }
        annotations:
          summary: "No consumer has taken a message on {{ $labels.channel }} for over 30 minutes."

      - alert: StowlineDeadLetters
        expr: stowline_outbox_dead_letters > 0 or stowline_inbox_dead_letters > 0
        labels: { severity: critical }
        annotations:
          summary: "Dead letters on {{ $labels.channel }} wait for a person."

      - alert: StowlineAgentDeadLetters
        expr: stowline_agent_dead_letters > 0
        labels: { severity: critical }
        annotations:
          summary: "Agent {{ $labels.agent }} reports dead letters."

      - alert: StowlineDroppingMessages
        expr: increase(stowline_outbox_dropped_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Channel {{ $labels.channel }} is at its limit, and drops its oldest messages."

      - alert: StowlineStorageLow
        expr: stowline_storage_used_bytes / stowline_storage_max_bytes > 0.8 or stowline_storage_free_bytes < 256 * 1024 * 1024
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} will soon refuse messages for lack of space."

      - alert: StowlineSlowCommits
        expr: histogram_quantile(0.9, rate(stowline_commit_duration_seconds_bucket[10m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Commits on {{ $labels.instance }} are slow. Its disk may be failing."

      - alert: StowlineIntegrationFailing
        expr: stowline_integration_state{state="failing"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Integration {{ $labels.integration }} is failing."

      - alert: StowlineNeedsAttention
        expr: stowline_warnings > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "`stowline status` on {{ $labels.instance }} has a warning."
