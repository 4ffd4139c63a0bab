import type { Feature } from "./feature.ts";

export const startConsole: Feature = () => Promise.resolve(undefined);
