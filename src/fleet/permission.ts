// What a site lets its hub do. The agent decides this, from its own file alone.
import { StowlineError } from "../base/errors.ts";
import type { RemotePermission } from "../config/remote.ts";
import type { Config } from "../config/schema.ts";

type RemoteConfig = Pick<Config, "path" | "remote">;

/** The refusal for an act that `[remote]` does not allow, or undefined if it does. */
export function refusalOf(config: RemoteConfig, permission: RemotePermission): StowlineError | undefined {
  if (config.remote.allow.includes(permission)) return undefined;
  const advice = lineToAdd(config, "allow", permission);
  return new StowlineError("forbidden", `The site does not allow "${permission}" from its hub. ${advice}`);
}

/** The sentence that names the line with which a site would allow one more value. */
export function lineToAdd({ path, remote }: RemoteConfig, key: "allow" | "paths" | "hosts", value: string): string {
  const values = [...remote[key], value].map((each) => JSON.stringify(each)).join(", ");
  return `To allow it, the site needs this line under [remote] in ${path}: ${key} = [${values}]`;
}
