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
        # An agent that has never connected has no last contact, and is left out.
        expr: stowline_agent_connected == 0 and stowline_agent_enabled == 1 and stowline_agent_last_contact_timestamp_seconds
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Agent {{ $labels.agent }} is not connected."

      - alert: StowlineOutboxStuck
        expr: stowline_outbox_oldest_age_seconds > 1800
        labels: { severity: warning }
        annotations:
          summary: "A message on {{ $labels.channel }} has not been delivered for over 30 minutes. `stowline status` says why."

      - alert: StowlineInboxStuck
        # No sink takes a site's reports about itself, so they are left out.
        expr: stowline_inbox_oldest_age_seconds{channel!~"stowline[.].*"} > 1800
        labels: { severity: warning }
        annotations:
          summary: "A message on {{ $labels.channel }} has not been consumed for over 30 minutes. `stowline status` says why."

      - alert: StowlineOutboxGrowing
        expr: |
          sum without (status) (stowline_outbox_messages) > 100
          and sum without (status) (stowline_outbox_messages) > sum without (status) (stowline_outbox_messages offset 5m)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Messages on {{ $labels.channel }} are sent faster than they are delivered."

      - alert: StowlineInboxGrowing
        expr: |
          sum without (status) (stowline_inbox_messages{channel!~"stowline[.].*"}) > 100
          and sum without (status) (stowline_inbox_messages) > sum without (status) (stowline_inbox_messages offset 5m)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Messages on {{ $labels.channel }} arrive faster than they are consumed."

      - alert: StowlineDeadLetters
        expr: stowline_outbox_dead_letters > 0 or stowline_inbox_dead_letters > 0
        labels: { severity: critical }
        annotations:
          summary: "Dead letters on {{ $labels.channel }} wait for a person."

      - alert: StowlineAgentDeadLetters
        # A site that makes no reports tells only of its outbox.
        expr: sum without (box) (stowline_site_dead_letters) > 0 or stowline_agent_dead_letters > 0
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

      - alert: StowlineSiteStorageLow
        expr: stowline_site_storage_used_bytes / stowline_site_storage_max_bytes > 0.8 or stowline_site_storage_free_bytes < 256 * 1024 * 1024
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Site {{ $labels.agent }} will soon refuse messages for lack of space."

      - alert: StowlineSiteNeedsAttention
        # Every problem of a site but those that have a rule of their own above.
        expr: stowline_site_problems{kind!~"site_offline|link_down|peer_never_joined|peer_disabled|dead_letters"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "`stowline fleet show {{ $labels.agent }}` shows the problem {{ $labels.kind }} {{ $labels.integration }} {{ $labels.channel }}"

      - alert: StowlineNeedsAttention
        # Every problem but those that need nobody, and those that have a rule of their own above.
        expr: stowline_problems{kind!~"draining|sending_large_message|site_events|link_down|dead_letters|messages_dropped|integration_failing|site_problem"} > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "`stowline status` on {{ $labels.instance }} shows the problem {{ $labels.kind }}."
