// What an agent lets the integrations from its hub reach, from its config and its own integrations.
import { dirname, resolve } from "node:path";
import { isSameName } from "../base/text/names.ts";
import { isPushed } from "../config/declared.ts";
import type { Config } from "../config/schema.ts";
import { lineToAdd, lineToAddPlaces } from "../fleet/permission.ts";
import { routeOf } from "../integrations/limits/credentials.ts";
import type { SiteLimits } from "../integrations/limits/site_limits.ts";
import { reachOf } from "../integrations/settings/reach.ts";
import { pinnedPaths } from "./path_pins.ts";
import type { Services } from "./services.ts";
import { markerOf } from "./store.ts";

/** The variables that name a file or a folder of the node's. */
const OWN_VARIABLES = [
  "CA_MASTER_KEY_FILE",
  "CA_MASTER_KEY_OLD_FILE",
  "CREDENTIALS_DIRECTORY",
  "STOWLINE_EXECUTABLE",
  "STOWLINE_RUNTIME_DIR",
];

/** The entries of one config are followed once, also where they could not be pinned. */
const followedPaths = new WeakMap<readonly string[], Promise<string[]>>();

/** The site's limits as they are now. Without "config" in `remote.allow`, they allow nothing. */
export function siteLimitsOf(services: Services): SiteLimits {
  const { config } = services;
  const isAllowed = config.remote.allow.includes("config");
  const paths = isAllowed ? config.remote.paths : [];
  const own = services.local.integrations.list().filter((integration) => !isPushed(integration));
  const chosen = Object.entries(config.remote.credentials);
  return {
    paths,
    followedPaths: () => followOnce(services, paths),
    hosts: isAllowed ? config.remote.hosts : [],
    ownPaths: ownPathsOf(services),
    certificateFiles: [
      ...own.flatMap((integration) => reachOf(integration, "file")).map(({ value }) => value),
      ...chosen.flatMap(([, places]) => places).filter((place) => place.startsWith("/")),
    ],
    placesOf: (credential) => [
      ...chosen.filter(([name]) => isSameName(name, credential)).flatMap(([, places]) => places),
      ...own.filter((each) => reachOf(each, "credential").some(({ value }) => isSameName(value, credential)))
        .flatMap(routeOf),
    ],
    async lookUp(name): Promise<string[]> {
      const { lookup } = await import("node:dns/promises");
      return (await lookup(name, { all: true })).map(({ address }) => address);
    },
    lineToAdd: (key, value) => lineToAdd(config, key, value),
    lineToAddPlaces: (credential, places) => lineToAddPlaces(config, credential, places),
  };
}

function followOnce({ local }: Services, paths: readonly string[]): Promise<string[]> {
  if (!followedPaths.has(paths)) followedPaths.set(paths, pinnedPaths(local.store, paths));
  return followedPaths.get(paths)!;
}

function ownPathsOf({ config, runtime, local }: Services): string[] {
  const { environment } = runtime;
  // The launcher unpacks the program beside the runtime's cache.
  const cache = environment("STOWLINE_EXECUTABLE") && environment("DENO_DIR");
  return [
    config.path,
    ...pathsIn(config),
    `${config.storage.key_file}.pending`,
    ...markerOf(config, runtime)?.places ?? [],
    ...[...local.declaredCredentials.all().values()].map(({ file }) => file),
    ...OWN_VARIABLES.map((name) => environment(name)),
    cache && dirname(cache),
    Deno.execPath(),
    "/proc",
  ].flatMap((path) => path ? resolve(path) : []);
}

/** By the ending of their keys, as the config's loader knows them, so that a new key is not forgotten. */
function pathsIn({ tables: _typed, remote: _remote, ...sections }: Config): string[] {
  return Object.values(sections)
    .flatMap((section) => typeof section === "object" ? Object.entries(section) : [])
    .flatMap(([key, value]) => /(^dir|_file)$/.test(key) && typeof value === "string" ? value : []);
}
