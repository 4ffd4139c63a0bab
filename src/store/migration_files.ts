import store from "../../migrations/0001_store.sql" with { type: "text" };
import messages from "../../migrations/0002_messages.sql" with { type: "text" };
import administration from "../../migrations/0003_administration.sql" with { type: "text" };
import bundles from "../../migrations/0004_bundles.sql" with { type: "text" };
import integrations from "../../migrations/0005_integrations.sql" with { type: "text" };
import users from "../../migrations/0006_users.sql" with { type: "text" };
import runs from "../../migrations/0007_runs.sql" with { type: "text" };
import auditRetention from "../../migrations/0008_audit_retention.sql" with { type: "text" };
import laneNotes from "../../migrations/0009_lane_notes.sql" with { type: "text" };
import lanes from "../../migrations/0010_lanes.sql" with { type: "text" };
import declaredChannels from "../../migrations/0011_declared_channels.sql" with { type: "text" };
import outboxTimes from "../../migrations/0012_outbox_times.sql" with { type: "text" };
import compression from "../../migrations/0013_compression.sql" with { type: "text" };
import channelDelivery from "../../migrations/0014_channel_delivery.sql" with { type: "text" };
import peerGroups from "../../migrations/0015_peer_groups.sql" with { type: "text" };
import ownChannels from "../../migrations/0016_own_channels.sql" with { type: "text" };
import siteReports from "../../migrations/0017_site_reports.sql" with { type: "text" };
import copies from "../../migrations/0018_copies.sql" with { type: "text" };
import groupSends from "../../migrations/0019_group_sends.sql" with { type: "text" };
import rollouts from "../../migrations/0020_rollouts.sql" with { type: "text" };
import history from "../../migrations/0021_history.sql" with { type: "text" };
import fleetTokens from "../../migrations/0022_fleet_tokens.sql" with { type: "text" };
import outcomes from "../../migrations/0023_outcomes.sql" with { type: "text" };

/** One step from a format of the store to the next. */
export interface Migration {
  readonly name: string;
  readonly script: string;
}

/** Every file in migrations/, in order. A released one is never edited. */
export const MIGRATIONS: readonly Migration[] = [
  { name: "0001_store.sql", script: store },
  { name: "0002_messages.sql", script: messages },
  { name: "0003_administration.sql", script: administration },
  { name: "0004_bundles.sql", script: bundles },
  { name: "0005_integrations.sql", script: integrations },
  { name: "0006_users.sql", script: users },
  { name: "0007_runs.sql", script: runs },
  { name: "0008_audit_retention.sql", script: auditRetention },
  { name: "0009_lane_notes.sql", script: laneNotes },
  { name: "0010_lanes.sql", script: lanes },
  { name: "0011_declared_channels.sql", script: declaredChannels },
  { name: "0012_outbox_times.sql", script: outboxTimes },
  { name: "0013_compression.sql", script: compression },
  { name: "0014_channel_delivery.sql", script: channelDelivery },
  { name: "0015_peer_groups.sql", script: peerGroups },
  { name: "0016_own_channels.sql", script: ownChannels },
  { name: "0017_site_reports.sql", script: siteReports },
  { name: "0018_copies.sql", script: copies },
  { name: "0019_group_sends.sql", script: groupSends },
  { name: "0020_rollouts.sql", script: rollouts },
  { name: "0021_history.sql", script: history },
  { name: "0022_fleet_tokens.sql", script: fleetTokens },
  { name: "0023_outcomes.sql", script: outcomes },
];
