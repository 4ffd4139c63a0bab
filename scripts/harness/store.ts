import { openServices, type Services } from "../../src/app/services.ts";
import { systemRuntime } from "../../src/app/runtime.ts";
import { loadConfig } from "../../src/config/load.ts";
import type { StoreOptions } from "../../src/store/open.ts";

/** A node's store, opened in this process as a command or the node itself opens it. */
export function openNodeStore(configPath: string, access: StoreOptions["access"]): Promise<Services> {
  // The nodes get no master key from the environment, so this must not either.
  const runtime = { ...systemRuntime({ level: "warn", format: "text" }), environment: (): undefined => undefined };
  return openServices(loadConfig(configPath, runtime.environment), runtime, access);
}
