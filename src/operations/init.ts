import { join, resolve } from "node:path";
import { stringify } from "smol-toml";
import { errnoOf, StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent } from "../base/files/io.ts";
import { CONFIG_NAME, resolveConfig } from "../config/load.ts";
import type { Config } from "../config/schema.ts";
import { generateMasterKey, keyFromEnvironment } from "../crypto/master_key.ts";
import type { OwnPeerRecord } from "../peers/own_peer.ts";
import { markerOf } from "../app/store.ts";
import { INIT_HEADING } from "../store/marker.ts";
import { storePaths } from "../store/paths.ts";
import { readAgentFiles } from "../tunnel/agent/credentials.ts";
import { ensureHubCertificate } from "../tunnel/hub/certificate.ts";
import type { Runtime } from "../app/runtime.ts";
import { openServices } from "../app/services.ts";

/** A section of the config as it is written. Undefined values are left out. */
export type ConfigSection = Record<string, string | boolean | string[] | undefined>;

/** What a new node is made from: its folder, two sections of its config, and its own record. */
export interface NodePlan {
  readonly dir: string;
  readonly api: ConfigSection;
  readonly tunnel: ConfigSection;
  readonly self: OwnPeerRecord;
}

/** Writes a new node's config, key and store. It overwrites nothing, and leaves nothing behind if it fails. */
export async function initNode(plan: NodePlan, runtime: Runtime, actor: string): Promise<Config> {
  try {
    return await writeNode(plan, runtime, actor);
  } catch (cause) {
    if (cause instanceof StowlineError || !errnoOf(cause)) throw cause;
    const advice = "Give --dir a folder that this user may write to.";
    throw new StowlineError("invalid_request", `Cannot write in ${plan.dir} (${errnoOf(cause)}). ${advice}`, { cause });
  }
}

function removeIfEmpty(folder: string): void {
  try {
    Deno.removeSync(folder);
  } catch {
    // It was never made, or holds what someone else has put there.
  }
}

async function writeNode({ dir, api, tunnel, self }: NodePlan, runtime: Runtime, actor: string): Promise<Config> {
  const path = resolve(join(dir, CONFIG_NAME));
  const text = `${INIT_HEADING}\n\n${stringify({ api, tunnel, storage: { dir: "data" } }).trimEnd()}\n`;
  const config = resolveConfig(text, path, runtime.environment);
  const { dir: dataDir, name, key_file } = config.storage;
  const paths = storePaths(dataDir, name);
  const ownKey = keyFromEnvironment("CA_MASTER_KEY", runtime.environment) ? [] : [key_file];
  const taken = [path, ...ownKey, paths.database].find(statIfPresent);
  if (taken) throw new StowlineError("conflict", `${taken} exists, and init overwrites nothing. Choose another --dir.`);

  using undo = new DisposableStack();
  const newFolders = [paths.spool, dataDir, dir].filter((folder) => !statIfPresent(folder));
  undo.defer(() => newFolders.forEach(removeIfEmpty));
  Deno.mkdirSync(dir, { recursive: true });
  // First, so that of two that start at once only one goes on.
  createFile(path, text, 0o644);
  undo.defer(() => removeIfPresent(path));
  for (const file of ownKey) createFile(file, generateMasterKey(), 0o600);
  undo.defer(() =>
    [...ownKey, paths.database, paths.spareKeyring, paths.runLock, paths.useLock].forEach(removeIfPresent)
  );
  const marker = markerOf(config, runtime);
  undo.defer(() => marker && removeIfPresent(marker.places[0]!));
  marker?.remember(null, runtime.log);

  await using services = await openServices(config, runtime, "alone");
  await services.self.update("create", actor, () => self);
  if (config.role === "hub") await ensureHubCertificate(config, services.self);
  else await readAgentFiles(config);
  undo.move();
  return config;
}
