import { hasCode, messageOf } from "../base/errors.ts";
import { watchFiles } from "../base/files/file_watch.ts";
import type { Cancel } from "../base/time/clock.ts";
import { loadConfig } from "../config/load.ts";
import { locate } from "../config/mistakes.ts";
import { filesToWatch, keysThatNeedRestart, withLiveKeys } from "../config/reload.ts";
import type { Config } from "../config/schema.ts";
import { configDoubtful, configRefused, restartNeeded } from "../health/config_problems.ts";
import { AcceptedConfig } from "../setup/accepted_config.ts";
import { applyConfig } from "../setup/config_setup.ts";
import { hubFiles } from "../setup/hub_files.ts";
import { checkNamedFiles } from "./config_checks.ts";
import type { Services } from "./services.ts";

/** A set-up may be refused for something that no file shows, such as a name that a command has yet to give up. */
const RETRY_MS = 2000;

/** Keeps a running node in step with its config file. An edit is taken up whole, or not at all. */
export class ConfigFollower {
  readonly #atStart: Config;
  #lastGood: Config;
  /** The latest config that parsed, taken up or not. The files that it names are watched. */
  #latest: Config;
  #secretFiles: readonly string[] = [];
  #refusal: string | undefined;
  #renewListeners = (): Promise<void> => Promise.resolve();
  #reloading = Promise.resolve();
  #stopWatching: Cancel | undefined;
  #stopWatchingHubs: Cancel | undefined;
  #cancelRetry: Cancel | undefined;
  #needsRetry = false;

  constructor(private readonly services: Services, config: Config) {
    this.#atStart = config;
    this.#lastGood = config;
    this.#latest = config;
  }

  /** Takes up what the config declares, before anything runs. It throws for a mistake in the file. */
  async start(): Promise<void> {
    try {
      await this.#applySetup(this.#atStart);
      await new AcceptedConfig(this.services.local.store).save(this.#atStart);
    } catch (error) {
      if (hasCode(error, "invalid_config")) throw error;
      // The store is full or damaged, and the node has to start so that messages can leave.
      this.#needsRetry = true;
      this.#refuse(error);
    }
  }

  /** Follows the files from now on. `renewListeners` gives the tunnel and the API their certificates again. */
  follow(renewListeners: () => Promise<void>): void {
    this.#renewListeners = renewListeners;
    const files = (): (string | undefined)[] => [...filesToWatch(this.#latest), ...this.#secretFiles];
    this.#stopWatching = watchFiles(this.services.runtime.clock, files, () => this.reload());
    if (this.services.local.store.db.membership) this.#stopWatchingHubs = this.#watchOtherHubs();
    this.#retryIfNeeded();
  }

  /** Reads the config and the files that it names again. A broken edit changes nothing, and is reported. */
  reload(isRetry = false): void {
    if (!isRetry) this.#refusal = undefined;
    // One at a time, so that an older pair of files is never the last to be taken up.
    this.#reloading = this.#reloading.then(async () => {
      this.#needsRetry = false;
      try {
        await this.#takeUpFile();
      } catch (error) {
        this.#refuse(error);
        await this.#renewSecrets();
      }
      this.#retryIfNeeded();
    });
  }

  /** Stops following, and waits for a reload that is under way. */
  stop(): Promise<void> {
    this.#stopWatching?.();
    this.#stopWatching = undefined;
    this.#stopWatchingHubs?.();
    this.#cancelRetry?.();
    return this.#reloading;
  }

  /** An entry that another hub's file gives up may now be this file's to decide. */
  #watchOtherHubs(): Cancel {
    const { store } = this.services.local;
    const { membership, reader, watcher } = store.db;
    let known = "[]";
    return watcher.listen("settings", () => {
      const others = [...hubFiles(store).all(reader)].filter(([hub]) => hub !== membership!.hub);
      const before = known;
      known = JSON.stringify(others);
      if (known !== before) this.reload(true);
    });
  }

  async #takeUpFile(): Promise<void> {
    const { services } = this;
    const { raised, runtime: { environment, log } } = services;
    const next = loadConfig(this.#atStart.path, environment);
    const live = withLiveKeys(this.#atStart, next);
    this.#latest = live;
    // All that can refuse the edit comes before the first change.
    await checkNamedFiles(live);
    services.checkPeers(live);
    await this.#applySetup(live).catch((error) => {
      this.#needsRetry = true;
      throw error;
    });
    services.reconfigure(live);
    this.#lastGood = live;
    await this.#renewListeners();
    await new AcceptedConfig(services.local.store).save(live);

    const needRestart = keysThatNeedRestart(this.#atStart, next);
    if (needRestart.length > 0) raised.raise("config", restartNeeded(next.path, needRestart));
    else raised.clear("config");
    log.info("reloaded the config", { peers: next.peers.length, needs_restart: needRestart.join() || undefined });
  }

  async #applySetup(config: Config): Promise<void> {
    const { local, raised, runtime: { environment, log } } = this.services;
    const review = await applyConfig(config, local, { environment });
    this.#secretFiles = review.secretFiles;
    for (const { kind, name, action } of review.changes) log.info("applied the config", { [kind]: name, action });
    const warnings = locate(config, review.warnings).map(({ message }) => message);
    if (warnings.length > 0) raised.raise("config warnings", configDoubtful(warnings));
    else raised.clear("config warnings");
  }

  /** A secret that is renewed while the file is broken still has to reach its integration. */
  async #renewSecrets(): Promise<void> {
    try {
      await this.#applySetup(this.#lastGood);
    } catch {
      // The refusal that is already raised stands for this one too.
    }
  }

  #refuse(error: unknown): void {
    const { raised, runtime: { log } } = this.services;
    raised.raise("config", configRefused(error));
    if (messageOf(error) === this.#refusal) return;
    this.#refusal = messageOf(error);
    log.error("could not reload; keeping the last good settings", { error: this.#refusal });
  }

  #retryIfNeeded(): void {
    this.#cancelRetry?.();
    if (!this.#needsRetry || !this.#stopWatching) return;
    this.#cancelRetry = this.services.runtime.clock.after(RETRY_MS, () => this.reload(true));
  }
}
