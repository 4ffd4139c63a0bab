import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { readTextFile } from "../base/text/text.ts";
import type { Environment } from "../crypto/master_key.ts";
import { parseConfig } from "./parse.ts";
import type { Config } from "./schema.ts";

/** The config file's name when none is given. */
export const CONFIG_NAME = "stowline.toml";

/** The config file's absolute path: from the flag, or STOWLINE_CONFIG, or else in the working folder. */
export function findConfig(flag: string | undefined, environment: Environment): string {
  return resolve(flag || environment("STOWLINE_CONFIG") || CONFIG_NAME);
}

/** Reads and checks a config file. Relative paths in it start at its folder. */
export function loadConfig(path: string, environment: Environment): Config {
  const advice = "Name the config with -c FILE or STOWLINE_CONFIG, or make one with `stowline init`.";
  return resolveConfig(readTextFile(path, "invalid_config", advice), path, environment);
}

/** Checks a config's text as if it were the file at `path`. */
export function resolveConfig(text: string, path: string, environment: Environment): Config {
  const file = parseConfig(text, path);
  const absolute = (typed: string): string =>
    /^~(\/|$)/.test(typed) ? join(homeFolder(environment), typed.slice(1)) : resolve(dirname(path), typed);
  const sections: Record<string, unknown>[] = Object.values(file).flat();
  for (const section of sections) {
    for (const [key, value] of Object.entries(section)) {
      if (/(^dir|_file)$/.test(key) && typeof value === "string") section[key] = absolute(value);
    }
  }
  const storage = { ...file.storage, dir: file.storage.dir ?? stateFolder(environment) };
  return { ...file, storage, path, role: file.tunnel.listen ? "hub" : "agent" };
}

function homeFolder(environment: Environment): string {
  return environment("HOME") || homedir();
}

/** Where the store goes when `storage.dir` is not set. Never a cache folder, which the system may empty. */
function stateFolder(environment: Environment): string {
  const home = (): string => homeFolder(environment);
  // Set by systemd for a unit that has a StateDirectory.
  const managed = environment("STATE_DIRECTORY")?.split(":")[0];
  if (managed) return managed;
  if (Deno.build.os === "darwin") return join(home(), "Library", "Application Support", "stowline");
  if (Deno.build.os === "windows") return join(environment("LOCALAPPDATA") || home(), "stowline");
  return join(environment("XDG_STATE_HOME") || join(home(), ".local", "state"), "stowline");
}
