import { startBackupSchedule } from "./backup_schedule.ts";
import { startConsole } from "./console.ts";
import { startDamageWatch } from "./damage_watch.ts";
import { startIntegrations } from "./integrations.ts";
import { startMonitoring } from "./monitoring.ts";
import type { Feature } from "./feature.ts";

/** What a node starts beside the tunnel and the API, in this order. */
export const FEATURES: readonly Feature[] = [
  startDamageWatch,
  startBackupSchedule,
  startMonitoring,
  startIntegrations,
  startConsole,
];
