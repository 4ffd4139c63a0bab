import type { Feature } from "./feature.ts";

export const startMonitoring: Feature = () => Promise.resolve(undefined);
