// How a command reaches its node, whatever state the config file is in.
import { basename, dirname, join } from "node:path";
import { hasCode, messageOf } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import { loadConfig, readConfigText, resolveConfig } from "../config/load.ts";
import { salvageSections } from "../config/salvage.ts";
import type { Config } from "../config/schema.ts";
import { configRefused } from "../health/config_problems.ts";
import { AcceptedConfig } from "../setup/accepted_config.ts";
import { isRunning, isServed } from "../store/examine.ts";
import type { Runtime } from "./runtime.ts";
import { openServices, type Services } from "./services.ts";
import { markerOf, openOrCreateStore, pathsOf } from "./store.ts";

/**
 * Opens the services for a command. While the file is broken, it goes by the last config that the node took up. While
 * no node runs, it takes up what the file declares, as the node would.
 */
export async function openCommandServices(path: string, runtime: Runtime): Promise<Services> {
  let config: Config;
  let refusal: unknown;
  try {
    config = loadConfig(path, runtime.environment);
    config = await findRunningElsewhere(config, runtime) ?? config;
  } catch (error) {
    const lastGood = hasCode(error, "invalid_config") && await findLastGood(path, runtime);
    if (!lastGood) throw error;
    config = lastGood;
    refusal = error;
  }
  const services = await openServices(config, runtime, "command");
  const running = isRunning(services.local.store.paths);
  if (!refusal && !isServed(services.local.store)) refusal = await takeUpSetup(services);
  if (refusal) {
    const problem = configRefused(refusal);
    const isKnown = services.raised.all(running).some(({ cause }) => cause === problem.cause);
    if (!isKnown) services.raised.raise("config", problem);
    runtime.log.warn("the config is refused; going by the last good settings", { error: messageOf(refusal) });
  }
  return services;
}

/** The config as the node last took it up, which may not be the file as it is now. */
export function acceptedConfigOf({ config, local, runtime }: Pick<Services, "config" | "local" | "runtime">): Config {
  const accepted = new AcceptedConfig(local.store).get();
  return accepted ? resolveConfig(accepted.text, config.path, runtime.environment) : config;
}

/** Returns the mistake, if the file has one. */
async function takeUpSetup({ config, local, runtime: { environment } }: Services): Promise<unknown> {
  const { applyConfig } = await import("../setup/config_setup.ts");
  try {
    await applyConfig(config, local, { environment, skipsUnreadable: true });
    return undefined;
  } catch (error) {
    // A full or damaged store is a problem of its own, and the command may be there to mend it.
    return hasCode(error, "invalid_config") ? error : undefined;
  }
}

/** The config of a node that still runs on the store that the file named before an edit of `[storage]`. */
async function findRunningElsewhere(config: Config, runtime: Runtime): Promise<Config | undefined> {
  if (isRunning(pathsOf(config))) return undefined;
  for (const database of markerOf(config, runtime)?.databasesSeen() ?? []) {
    const storage = { ...config.storage, dir: dirname(database), name: basename(database, ".db"), upgrade: false };
    const guess = { ...config, storage };
    // A marker that was copied from another node may name a store that this user cannot open.
    const running = await Promise.try(() => isRunning(pathsOf(guess)) ? lastGoodIn(guess, runtime) : undefined)
      .catch(() => undefined);
    if (running) return running;
  }
  return undefined;
}

/** Looks for the store where the sound lines of the file say, and where `init` puts it. Only this config's store counts. */
async function findLastGood(path: string, runtime: Runtime): Promise<Config | undefined> {
  if (!statIfPresent(path)) return undefined;
  const salvaged = salvageSections({ path, text: textOrNothing(path) }, runtime.environment);
  for (const dir of new Set([salvaged.storage.dir, join(dirname(path), "data")])) {
    const guess = { ...salvaged, storage: { ...salvaged.storage, dir, upgrade: false } };
    const lastGood = await lastGoodIn(guess, runtime).catch(() => undefined);
    if (lastGood) return lastGood;
  }
  return undefined;
}

async function lastGoodIn(guess: Config, runtime: Runtime): Promise<Config | undefined> {
  if (!statIfPresent(pathsOf(guess).database)?.size) return undefined;
  const store = await openOrCreateStore(guess, runtime, "command");
  const accepted = new AcceptedConfig(store).get();
  await store.close();
  if (!accepted || Deno.realPathSync(accepted.path) !== Deno.realPathSync(guess.path)) return undefined;
  const config = resolveConfig(accepted.text, guess.path, runtime.environment);
  const { dir, name, key_file } = guess.storage;
  return { ...config, storage: { ...config.storage, dir, name, key_file } };
}

function textOrNothing(path: string): string {
  try {
    return readConfigText(path);
  } catch {
    return "";
  }
}
