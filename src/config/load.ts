import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { readTextFile } from "../base/text/text.ts";
import type { Environment } from "../crypto/master_key.ts";
import type { ConfigSource, TomlTable } from "./mistakes.ts";
import { parseConfig } from "./parse.ts";
import type { Config, ConfigFile } from "./schema.ts";

/** The config file's name when none is given. */
export const CONFIG_NAME = "stowline.toml";
/** Where systemd puts the credentials of the usual service, for a command that runs beside it. */
const SERVICE_CREDENTIALS = "/run/credentials/stowline.service";

/** The config file's absolute path: from the flag, or STOWLINE_CONFIG, or else in the working folder. */
export function findConfig(flag: string | undefined, environment: Environment): string {
  return resolve(flag || environment("STOWLINE_CONFIG") || CONFIG_NAME);
}

/** Reads and checks a config file. Relative paths in it start at its folder. */
export function loadConfig(path: string, environment: Environment): Config {
  return resolveConfig(readConfigText(path), path, environment);
}

/** A config file's text, however it was saved. */
export function readConfigText(path: string): string {
  const advice = "Name the config with -c FILE or STOWLINE_CONFIG, or make one with `stowline init`.";
  return readTextFile(path, "invalid_config", advice);
}

/** Checks a config's text as if it were the file at `path`. */
export function resolveConfig(text: string, path: string, environment: Environment): Config {
  const { tables, ...file } = parseConfig(text, path);
  return completeConfig(file, { path, text, tables }, environment);
}

/** Makes the paths in checked sections absolute, and works out the role and the data folder. */
export function completeConfig(
  file: ConfigFile,
  source: ConfigSource & { readonly tables: TomlTable },
  environment: Environment,
): Config {
  const sections: Record<string, unknown>[] = Object.values(file).flat();
  for (const section of sections) {
    for (const [key, value] of Object.entries(section)) {
      if (!/(^dir|_file)$/.test(key) || typeof value !== "string") continue;
      section[key] = absolutePath(value, source.path, environment);
    }
  }
  const storage = { ...file.storage, dir: file.storage.dir ?? stateFolder(environment) };
  const remote = {
    ...file.remote,
    paths: file.remote.paths.map((path) => absolutePath(path, source.path, environment)),
  };
  return { ...file, ...source, storage, remote, role: file.tunnel.listen ? "hub" : "agent" };
}

/** Where a path in the config at `configPath` leads. It may start at the home folder, or at systemd's credentials. */
export function absolutePath(typed: string, configPath: string, environment: Environment): string {
  if (/^~(\/|$)/.test(typed)) return join(homeFolder(environment), typed.slice(1));
  const credential = /^\$(?:CREDENTIALS_DIRECTORY|\{CREDENTIALS_DIRECTORY\})\/(.+)/.exec(typed)?.[1];
  if (credential) return join(environment("CREDENTIALS_DIRECTORY") || SERVICE_CREDENTIALS, credential);
  return resolve(dirname(configPath), typed);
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
