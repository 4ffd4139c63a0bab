import { startBackupSchedule } from "./backup_schedule.ts";
import { startConsole } from "./console.ts";
import { startIntegrations } from "./integrations.ts";
import { startMonitoring } from "./monitoring.ts";
import type { Feature } from "./feature.ts";

export const FEATURES: readonly Feature[] = [startBackupSchedule, startMonitoring, startIntegrations, startConsole];
