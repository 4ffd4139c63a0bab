import { statfsSync } from "node:fs";
import { dirname } from "node:path";
import { MIB } from "../../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import { statIfPresent } from "../../base/files/io.ts";
import { formatDuration, formatSize, isoTime } from "../../base/text/units.ts";
import { loadConfig } from "../../config/load.ts";
import { configRefusal, type Mistake } from "../../config/mistakes.ts";
import type { Config } from "../../config/schema.ts";
import { loadMasterKey, loadOldMasterKey, type MasterKey } from "../../crypto/master_key.ts";
import { RaisedProblems } from "../../health/raised_problems.ts";
import { AllPeers } from "../../peers/all_peers.ts";
import { ConfigPeers } from "../../peers/config_peers.ts";
import { type OwnPeer, withHubUrl } from "../../peers/own_peer.ts";
import { readConfigSetup } from "../../setup/config_setup.ts";
import { checkAccess, type ExaminedStore, examineStore, isRunning } from "../../store/examine.ts";
import type { Store } from "../../store/open.ts";
import { storePaths } from "../../store/paths.ts";
import { provenCertificate } from "../../app/certificates.ts";
import { readAgentFiles } from "../../tunnel/agent/credentials.ts";
import type { Observation, Step } from "../checklist.ts";
import { ClusterKeys } from "../../crypto/cluster_keys.ts";
import { localStores } from "../../app/local_stores.ts";
import type { StatusServices } from "../../app/problem_sources.ts";
import { markerOf, pathsOf } from "../../app/store.ts";
import type { Runtime } from "../../app/runtime.ts";

/** How far a calendar may be off before the doctor fails it. */
export const MAX_CLOCK_ERROR_MS = 5 * 60_000;
/** The next step for a wrong calendar. */
export const CLOCK_ADVICE = "Set it, or enable NTP: certificates, logs and the age of bundles depend on it.";
// No clock that works shows a time before this program was written.
const EARLIEST_MS = Date.UTC(2025, 0);
const LOW_SPACE_BYTES = 100 * MIB;

/** Stands in until the store is open, and for a store that is not set up. */
const NOT_JOINED: OwnPeer = {
  get: () => ({}),
  update: () => Promise.reject(new Error("The doctor changes nothing.")),
  onChange: () => () => {},
};

/** The doctor's steps on this machine, and what they have found: the config, the store and whether a node runs. */
export class MachineChecks implements AsyncDisposable {
  config!: Config;
  self = NOT_JOINED;
  running = false;
  readonly #configPeers = new ConfigPeers();
  #key: MasterKey | undefined;
  #store: Store & Partial<ExaminedStore> | undefined;

  /** A running `node` lends its open store: to open those files again in its process would drop its locks. */
  constructor(private readonly configPath: string, readonly runtime: Runtime, private readonly node?: StatusServices) {}

  /** Each leaves what it found for the next, so they have to run in order. */
  steps(): Step[] {
    return [
      ["config", () => this.#checkConfig()],
      ["key", () => this.#checkKey()],
      ["database", () => this.node ? this.#checkOpenDatabase(this.node) : this.#checkDatabase()],
      ["space", () => this.config.cluster.url ? this.#checkClusterSpace() : this.#checkSpace()],
      ["clock", () => this.#checkClock()],
    ];
  }

  /** What a status is read from, once the steps have passed. Undefined until the store is set up and up to date. */
  statusServices(): StatusServices | undefined {
    if (this.node) return this.node;
    if (!this.#store || this.#store.pendingMigrations?.length) return undefined;
    const { config, runtime } = this;
    const local = localStores(this.#store, config, runtime);
    const peers = new AllPeers(local.peers, this.#configPeers);
    return { ...local, local, config, runtime, peers, raised: new RaisedProblems(this.#store) };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#key?.bytes.fill(0);
    await this.#store?.close();
  }

  async #checkConfig(): Promise<Observation> {
    const config = loadConfig(this.configPath, this.runtime.environment);
    this.config = config;
    const mistakes: Mistake[] = [];
    readConfigSetup(config, this.runtime.environment, mistakes);
    if (mistakes.length > 0) throw configRefusal(config, mistakes);
    for (const section of ["api", "tunnel"] as const) await provenCertificate(config, section);
    if (config.role === "agent") await readAgentFiles(config);
    if (config.cluster.key_file) new ClusterKeys(config.cluster.key_file)[Symbol.dispose]();
    try {
      this.#configPeers.replace(config.peers, undefined);
    } catch (error) {
      throw new Error(`${config.path}, [[peers]]: ${messageOf(error)}`);
    }
    return `${config.path} describes ${config.role === "hub" ? "a hub" : "an agent"}.`;
  }

  #checkKey(): Observation {
    const { url, key_file } = this.config.cluster;
    if (url) return this.#checkKeyFile(key_file!);
    this.#key = loadMasterKey(this.config.storage.key_file, this.runtime.environment);
    const { path, source } = this.#key;
    return path ? this.#checkKeyFile(path) : `It comes from ${source}.`;
  }

  #checkKeyFile(path: string): Observation {
    const mode = (Deno.statSync(path).mode ?? 0) & 0o777;
    const octal = mode.toString(8).padStart(4, "0");
    // systemd shares a credential with its service by an ACL, which shows as the group's right to read.
    const isCredential = dirname(path) === this.runtime.environment("CREDENTIALS_DIRECTORY");
    if ((mode & (isCredential ? 0o027 : 0o077)) === 0) return `${path} has mode ${octal}.`;
    throw new Error(`${path} has mode ${octal}, which opens it to other users. Run: chmod 600 ${path}`);
  }

  async #checkCluster(): Promise<Observation> {
    const { config, runtime } = this;
    const { examineCluster } = await import("../cluster/examine.ts");
    const cluster = await examineCluster(config, runtime);
    this.#store = cluster.store;
    this.running = isRunning(pathsOf(config));
    if (cluster.store) this.self = localStores(cluster.store, config, runtime).self;
    return (await import("./cluster.ts")).checkClusterDatabase(cluster, config);
  }

  async #checkClusterSpace(): Promise<Observation> {
    return (await import("./cluster.ts")).checkClusterSpace(this.#store);
  }

  #checkDatabase(): Observation | Promise<Observation> {
    const { config, runtime } = this;
    if (config.cluster.url) return this.#checkCluster();
    const { dir, name, upgrade } = config.storage;
    const paths = storePaths(dir, name);
    const marker = markerOf(config, runtime);
    checkAccess(paths);
    marker?.requireNotMissing();
    this.running = isRunning(paths);
    const [store, rotating] = this.#open();
    if (!store) return { warning: `${paths.database} is not set up. \`stowline run\` creates it; check storage.dir.` };
    this.#store = store;
    marker?.requireSame(store.keys);
    const { self, channels } = localStores(store, config, runtime);
    this.self = self;
    // Its sealed value has to open.
    self.get();
    this.config = withHubUrl(config, self);
    const flaw = channels.verify();
    if (flaw) throw new Error(flaw);
    if (store.pendingMigrations.length > 0) {
      const needs = `${paths.database} needs ${store.pendingMigrations.join(", ")}`;
      if (upgrade) return { warning: `${needs}, which the next start applies.` };
      throw new Error(`${needs}, and storage.upgrade is false. Run \`stowline migrate\`.`);
    }
    if (rotating) return { warning: `${paths.database} still has the old key. The next start changes it.` };
    const depth = store.scanned ? "is sound" : "is too large to read whole here (`stowline check` does)";
    return `${paths.database} opens with the key, and ${depth}. The node is ${this.running ? "" : "not "}running.`;
  }

  #checkOpenDatabase({ self, local: { store: { db, paths } } }: StatusServices): Observation {
    this.self = self;
    this.running = true;
    this.config = withHubUrl(this.config, self);
    if (db.damage.isDamaged()) return { warning: `${paths.database} is open, and the node has found damage in it.` };
    return `${paths.database} is open, and the node has found no damage. \`stowline check\` at the site reads it whole.`;
  }

  #open(): [store: ExaminedStore | undefined, withOldKey: boolean] {
    const { config: { storage }, runtime: { clock, log, environment } } = this;
    const { dir, name, durability, max_bytes: maxBytes } = storage;
    const options = { paths: storePaths(dir, name), durability, maxBytes, clock, log };
    try {
      return [examineStore(options, this.#key!), false];
    } catch (error) {
      const old = hasCode(error, "bad_key") && loadOldMasterKey(environment);
      if (!old) throw error;
      this.#key!.bytes.fill(0);
      this.#key = old;
      return [examineStore(options, old), true];
    }
  }

  #checkSpace(): Observation {
    const { dir, max_bytes } = this.config.storage;
    let existing = dir;
    while (!statIfPresent(existing)) existing = dirname(existing);
    const { bavail, bsize } = statfsSync(existing);
    const quota = max_bytes > 0 ? `, and storage.max_bytes is ${formatSize(max_bytes)}` : "";
    const free = `The disk of ${dir} has ${formatSize(bavail * bsize)} free${quota}.`;
    if ((this.node?.local.store ?? this.#store)?.db.space.isNearlyFull()) {
      throw new Error(
        `The store is full, and refuses new messages. ${free} Give it more, or make room: ` +
          "deliver the backlog, consume the inbox, or purge dead letters.",
      );
    }
    return bavail * bsize < LOW_SPACE_BYTES ? { warning: `${free} A long outage could fill it.` } : free;
  }

  #checkClock(): Observation {
    const nowMs = this.runtime.clock.wallMs();
    const says = `This machine's clock says ${isoTime(nowMs)}`;
    if (nowMs < EARLIEST_MS) throw new Error(`${says}, which is long past. ${CLOCK_ADVICE}`);
    const behindMs = (this.#store?.lastWriteAt ?? 0) - nowMs;
    if (behindMs <= MAX_CLOCK_ERROR_MS) return `${says}.`;
    throw new Error(
      `${says}, ${formatDuration(behindMs)} before the store's last write. ${CLOCK_ADVICE} ` +
        "If it is right now, this passes once the node has run.",
    );
  }
}
