# promtool test rules alerts_test.yml
# All is well for 30 minutes, and then everything goes wrong. A disabled agent, one that never joined, a hub without
# agents, a site's unread audit event, and a backlog that is level or draining all stay quiet.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="stowline",instance="site"}', values: "1x30 0x30" }
      - { series: 'stowline_info{instance="site",role="agent"}', values: "1x60" }
      - { series: 'stowline_info{instance="hub",role="hub"}', values: "1x60" }
      - { series: 'stowline_tunnel_connected{instance="site"}', values: "1x10 0x3 1x15 0x30" }
      - { series: 'stowline_tunnel_connected{instance="hub"}', values: "0x60" }
      - { series: 'stowline_agent_enabled{agent="site"}', values: "1x60" }
      - { series: 'stowline_agent_connected{agent="site"}', values: "1x30 0x30" }
      - { series: 'stowline_agent_enabled{agent="retired"}', values: "0x60" }
      - { series: 'stowline_agent_connected{agent="retired"}', values: "0x60" }
      - { series: 'stowline_agent_dead_letters{agent="site"}', values: "0x30 1x30" }
      - { series: 'stowline_outbox_oldest_age_seconds{channel="lab"}', values: "0+60x60" }
      - { series: 'stowline_inbox_oldest_age_seconds{channel="lab"}', values: "0+60x60" }
      - { series: 'stowline_outbox_dead_letters{channel="lab"}', values: "0x30 1x30" }
      - { series: 'stowline_inbox_dead_letters{channel="lab"}', values: "0x60" }
      - { series: 'stowline_inbox_dead_letters{channel="orders"}', values: "0x30 1x30" }
      - { series: 'stowline_outbox_dropped_total{channel="lab"}', values: "7x30 8+1x30" }
      - { series: 'stowline_storage_max_bytes{instance="site"}', values: "1000x60" }
      - { series: 'stowline_storage_used_bytes{instance="site"}', values: "700x30 900x30" }
      - { series: 'stowline_storage_free_bytes{instance="hub"}', values: "900000000x30 1000x30" }
      - { series: 'stowline_commit_duration_seconds_bucket{le="0.1"}', values: "0+10x30 300x30" }
      - { series: 'stowline_commit_duration_seconds_bucket{le="1"}', values: "0+10x60" }
      - { series: 'stowline_commit_duration_seconds_bucket{le="+Inf"}', values: "0+10x60" }
      - { series: 'stowline_integration_state{integration="erp",state="failing"}', values: "0x30 1x30" }
      - { series: 'stowline_integration_state{integration="erp",state="running"}', values: "1x30 0x30" }
      - { series: 'stowline_problems{kind="no_consumer",severity="fault"}', values: "_x30 1x30" }
      - { series: 'stowline_problems{kind="site_events",severity="notice"}', values: "1x60" }
      - { series: 'stowline_problems{kind="draining",severity="notice"}', values: "1x60" }
      - { series: 'stowline_agent_last_contact_timestamp_seconds{agent="site"}', values: "1000x60" }
      - { series: 'stowline_agent_last_contact_timestamp_seconds{agent="retired"}', values: "1000x60" }
      - { series: 'stowline_agent_enabled{agent="unopened"}', values: "1x60" }
      - { series: 'stowline_agent_connected{agent="unopened"}', values: "0x60" }
      - { series: 'stowline_inbox_oldest_age_seconds{channel="stowline.audit"}', values: "9000+60x60" }
      - { series: 'stowline_inbox_messages{channel="stowline.audit",status="ready"}', values: "200+1x60" }
      - { series: 'stowline_inbox_messages{channel="lab",status="ready"}', values: "500x30 510+10x30" }
      - { series: 'stowline_outbox_messages{channel="lab",status="pending"}', values: "500x30 510+10x30" }
      - { series: 'stowline_outbox_messages{channel="lab",status="in_flight"}', values: "16x60" }
      - { series: 'stowline_outbox_messages{channel="images",status="pending"}', values: "9000-100x60" }
      - { series: 'stowline_site_dead_letters{agent="site",box="outbox"}', values: "0x30 1x30" }
      - { series: 'stowline_site_dead_letters{agent="ward",box="inbox"}', values: "0x30 2x30" }
      - { series: 'stowline_site_storage_max_bytes{agent="site"}', values: "1000x60" }
      - { series: 'stowline_site_storage_used_bytes{agent="site"}', values: "700x30 900x30" }
      - { series: 'stowline_site_storage_free_bytes{agent="ward"}', values: "900000000x30 1000x30" }
      - { series: 'stowline_site_problems{agent="ward",kind="integration_failing"}', values: "1x2 _x28 1x29" }
      - { series: 'stowline_site_problems{agent="site",kind="site_offline"}', values: "_x30 1x30" }
      - { series: 'stowline_problems{kind="site_problem",severity="fault"}', values: "_x30 1x30" }
    promql_expr_test:
      - expr: max_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - { labels: '{alertname="StowlineDown"}', value: 1 }
          - { labels: '{alertname="StowlineTunnelDown"}', value: 1 }
          - { labels: '{alertname="StowlineAgentOffline"}', value: 1 }
          - { labels: '{alertname="StowlineOutboxStuck"}', value: 1 }
          - { labels: '{alertname="StowlineInboxStuck"}', value: 1 }
          - { labels: '{alertname="StowlineOutboxGrowing"}', value: 1 }
          - { labels: '{alertname="StowlineInboxGrowing"}', value: 1 }
          - { labels: '{alertname="StowlineDeadLetters"}', value: 2 }
          - { labels: '{alertname="StowlineAgentDeadLetters"}', value: 2 }
          - { labels: '{alertname="StowlineDroppingMessages"}', value: 1 }
          - { labels: '{alertname="StowlineStorageLow"}', value: 2 }
          - { labels: '{alertname="StowlineSlowCommits"}', value: 1 }
          - { labels: '{alertname="StowlineIntegrationFailing"}', value: 1 }
          - { labels: '{alertname="StowlineSiteStorageLow"}', value: 2 }
          - { labels: '{alertname="StowlineSiteNeedsAttention"}', value: 1 }
          - { labels: '{alertname="StowlineNeedsAttention"}', value: 1 }
