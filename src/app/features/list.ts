import { startBackupSchedule } from "./backup_schedule.ts";
import { startConsole } from "./console.ts";
import { startDamageWatch } from "./damage_watch.ts";
import type { Feature } from "./feature.ts";
import { startHistory } from "./history.ts";
import { startIntegrations } from "./integrations.ts";
import { startMonitoring } from "./monitoring.ts";
import { startConfigSending } from "./pushed_config.ts";
import { startRemoteActs } from "./remote_acts.ts";
import { startPeerRelease } from "./removed_peers.ts";
import { startRollouts } from "./rollouts.ts";

/** What a node starts beside the tunnel and the API, in this order. */
export const FEATURES: readonly Feature[] = [
  startDamageWatch,
  startBackupSchedule,
  startPeerRelease,
  startHistory,
  startRollouts,
  startMonitoring,
  startIntegrations,
  startRemoteActs,
  startConfigSending,
  startConsole,
];

/** Those that touch nothing outside the store, so that a new release can start them on a copy of it. */
export const REHEARSED_FEATURES: readonly Feature[] = [startDamageWatch, startHistory, startMonitoring, startConsole];
