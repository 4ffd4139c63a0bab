// Finds all that is wrong with a config, and what it would change, without writing anywhere.
import { checkNamedFiles } from "../app/config_checks.ts";
import { type LocalStores, localStores } from "../app/local_stores.ts";
import type { Runtime } from "../app/runtime.ts";
import { markerOf, pathsOf } from "../app/store.ts";
import { messageOf } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import { resolveConfig } from "../config/load.ts";
import { type ConfigSource, locate, type LocatedMistake, type Mistake } from "../config/mistakes.ts";
import { NO_TUNNEL, readConfig } from "../config/parse.ts";
import { keysThatNeedRestart } from "../config/reload.ts";
import { salvageSections } from "../config/salvage.ts";
import type { Config } from "../config/schema.ts";
import { loadMasterKey } from "../crypto/master_key.ts";
import { ConfigPeers } from "../peers/config_peers.ts";
import { AcceptedConfig } from "../setup/accepted_config.ts";
import { readConfigSetup, reviewConfig } from "../setup/config_setup.ts";
import { findObstacles } from "../setup/obstacles.ts";
import type { SetupChange } from "../setup/plan.ts";
import { NO_SETUP, readStoredSetup } from "../setup/stored_setup.ts";
import { type ExaminedStore, examineStore, isRunning } from "../store/examine.ts";
import type { Store } from "../store/open.ts";

const NAMED_FILES = [["api", "cert_file"], ["tunnel", "cert_file"], ["tunnel", "ca_file"], [
  "tunnel",
  "token_file",
]] as const;

/** What `stowline config check` found. */
export interface ConfigVerdict {
  readonly ok: boolean;
  readonly errors: readonly LocatedMistake[];
  readonly warnings: readonly LocatedMistake[];
  /** Empty unless the config is valid. */
  readonly changes: readonly SetupChange[];
  /** The changed keys that a running node takes up only at its next start. */
  readonly needs_restart: readonly string[];
}

/** Checks a config against the store that it names, or as a new node's if there is none. */
export async function checkConfig(source: ConfigSource, runtime: Runtime): Promise<ConfigVerdict> {
  const { tables, sections, mistakes } = readConfig(source.text);
  if (!tables) return { ok: false, errors: locate(source, mistakes), warnings: [], changes: [], needs_restart: [] };
  const config = salvageSections(source, runtime.environment);
  const warnings: Mistake[] = [];

  await using undo = new AsyncDisposableStack();
  // With a [cluster] that does not parse, nothing says where the store is.
  const examined = sections.cluster && await (config.cluster.url ? examineShared : examine)(config, runtime, warnings);
  const store = undo.adopt(examined, (store) => store?.close());
  const local = store && localStores(store, config, runtime);
  const stored = local ? readStoredSetup(local, local.store.db.reader) : NO_SETUP;
  // A [tunnel] that does not parse still shows whether a hub is meant.
  const role = sections.tunnel || !Object.hasOwn(Object(tables.tunnel), "listen") ? config.role : "hub";
  const review = reviewConfig({ ...config, role }, stored, local?.self.get() ?? {}, runtime);
  const isTunnelReported = mistakes.some(({ path }) => path[0] === "tunnel");
  mistakes.push(...review.mistakes.filter((mistake) => mistake !== NO_TUNNEL || !isTunnelReported));
  mistakes.push(...peerMistakes(config, local), ...await fileMistakes(config));
  warnings.push(...review.warnings);

  const ok = mistakes.length === 0;
  if (ok) {
    warnings.push(...findObstacles(config, readConfigSetup(config, runtime.environment, []).integrations, stored));
  }
  return {
    ok,
    errors: locate(source, mistakes),
    warnings: locate(source, warnings),
    changes: ok ? review.changes : [],
    needs_restart: ok && local ? waitingKeys(config, local, runtime) : [],
  };
}

/** The store, opened only for reading. A config may be checked far from its node, so a failure is only a warning. */
function examine(config: Config, runtime: Runtime, warnings: Mistake[]): ExaminedStore | undefined {
  const { environment, clock, log } = runtime;
  const paths = pathsOf(config);
  const path = ["storage"];
  try {
    markerOf(config, runtime)?.requireNotMissing();
    const masterKey = loadMasterKey(config.storage.key_file, environment);
    const store = examineStore({ paths, durability: "full", maxBytes: 0, clock, log }, masterKey);
    if (!store || store.pendingMigrations.length === 0) return store;
    void store.close();
    warnings.push({ path, text: "the store is from an older release, so the config is checked as a new node's." });
  } catch (error) {
    const consequence = statIfPresent(paths.database) ? " The config is checked as a new node's." : "";
    warnings.push({ path, text: `${messageOf(error)}${consequence}` });
  }
  return undefined;
}

/** The same for a hub on PostgreSQL. */
async function examineShared(config: Config, runtime: Runtime, warnings: Mistake[]): Promise<Store | undefined> {
  const { examineCluster, whyNoStore } = await import("./cluster/examine.ts");
  try {
    const cluster = await examineCluster(config, runtime);
    if (!cluster.store && !cluster.isNew) throw new Error(whyNoStore(cluster));
    return cluster.store;
  } catch (error) {
    warnings.push({ path: ["cluster"], text: `${messageOf(error)} The config is checked as a new cluster's.` });
    return undefined;
  }
}

function peerMistakes({ peers, cluster }: Config, local: LocalStores | undefined): Mistake[] {
  const stored = cluster.servers ? undefined : local?.peers.index();
  const problemOf = (entries: Config["peers"]): string | undefined => {
    try {
      new ConfigPeers().replace(entries, stored);
      return undefined;
    } catch (error) {
      return `[[peers]]: ${messageOf(error)}`;
    }
  };
  const ofEach = peers.flatMap((peer, index) => {
    const text = problemOf([peer]);
    return text ? { path: ["peers", index], text } : [];
  });
  const ofAll = ofEach.length === 0 && problemOf(peers);
  return ofAll ? [{ path: ["peers"], text: ofAll }] : ofEach;
}

async function fileMistakes(config: Config): Promise<Mistake[]> {
  const mistakes: Mistake[] = [];
  const none = { cert_file: undefined, key_file: undefined, ca_file: undefined, token_file: undefined };
  // A part at a time, so that one file's mistake hides no other's.
  for (const [section, key] of NAMED_FILES) {
    const named: Record<string, unknown> = config[section];
    if (!named[key] || (key === "cert_file" && !named.key_file)) continue;
    const part = { ...config, api: { ...config.api, ...none }, tunnel: { ...config.tunnel, ...none } };
    Object.assign(part[section], { [key]: named[key] }, key === "cert_file" && { key_file: named.key_file });
    await checkNamedFiles(part).catch((error) => mistakes.push({ path: [section, key], text: messageOf(error) }));
  }
  return mistakes;
}

function waitingKeys(config: Config, { store }: LocalStores, { environment }: Runtime): string[] {
  const accepted = isRunning(store.paths) && new AcceptedConfig(store).get();
  return accepted ? keysThatNeedRestart(resolveConfig(accepted.text, config.path, environment), config) : [];
}
