import type { Feature } from "./feature.ts";

export const startBackupSchedule: Feature = () => Promise.resolve(undefined);
