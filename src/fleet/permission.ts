// What a site lets its hub do. The agent decides this, from its own file alone.
import { StowlineError } from "../base/errors.ts";
import type { RemotePermission } from "../config/remote.ts";
import type { Config } from "../config/schema.ts";

type RemoteConfig = Pick<Config, "path" | "remote">;

/** The refusal for an act that `[remote]` does not allow, or undefined if it does. */
export function refusalOf(config: RemoteConfig, permission: RemotePermission): StowlineError | undefined {
  if (config.remote.allow.includes(permission)) return undefined;
  const restart = permission === "upgrade" ? ", and has to be restarted once it does" : "";
  const advice = lineToAdd(config, "allow", permission);
  return new StowlineError("forbidden", `The site does not allow "${permission}" from its hub${restart}. ${advice}`);
}

/** The sentence that names the line with which a site would allow one more value. */
export function lineToAdd({ path, remote }: RemoteConfig, key: "allow" | "paths" | "hosts", value: string): string {
  return lineAdvice(path, `${key} = ${tomlList([...remote[key], value])}`);
}

/** The same for more places to which one credential may go. */
export function lineToAddPlaces({ path, remote }: RemoteConfig, credential: string, places: readonly string[]): string {
  const chosen = Object.entries(remote.credentials).find(([name]) => name === credential)?.[1] ?? [];
  const entries = Object.entries({ ...remote.credentials, [credential]: [...chosen, ...places] })
    .map(([name, each]) => `${/^[\w-]+$/.test(name) ? name : JSON.stringify(name)} = ${tomlList(each)}`);
  return lineAdvice(path, `credentials = { ${entries.join(", ")} }`);
}

function lineAdvice(path: string, line: string): string {
  return `To allow it, the site needs this line under [remote] in ${path}: ${line}`;
}

function tomlList(values: readonly string[]): string {
  return `[${values.map((each) => JSON.stringify(each)).join(", ")}]`;
}
