import type { Feature } from "./feature.ts";

export const startIntegrations: Feature = () => Promise.resolve(undefined);
