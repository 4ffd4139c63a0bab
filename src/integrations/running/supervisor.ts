import { backoffMs } from "../../base/time/backoff.ts";
import { sleep } from "../../base/time/clock.ts";
import { messageOf } from "../../base/errors.ts";
import { isPushed } from "../../config/declared.ts";
import type { Integration, IntegrationStates } from "../../integration_settings/integration.ts";
import { integrationType } from "../settings/catalog.ts";
import type { IntegrationHost } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { Placement } from "./placement.ts";
import { IntegrationReporter } from "./reporter.ts";
import { loadIntegration, setupOf } from "./load.ts";
import { reachOf } from "../settings/reach.ts";
import { CREDENTIAL } from "../settings/setting_kinds.ts";
import { SinkLoop } from "./sink_loop.ts";
import { sourceContext } from "./source_context.ts";

const RESTART = { firstMs: 250, maxMs: 10_000 };
// A run that lasted this long was no part of the same string of failures.
const STEADY_MS = 30_000;
const OPEN_WAIT_MS = 1000;
const START_WAIT_MS = 10_000;

interface Run {
  readonly signature: string;
  readonly stop: AbortController;
  readonly opened: Promise<void>;
  readonly ended: Promise<void>;
}

/** Runs each enabled integration by itself, and starts it again when it fails or its settings or secrets change. */
export class Supervisor {
  readonly #runs = new Map<string, Run>();
  readonly #reporters = new Map<string, IntegrationReporter>();
  /** Runs that were told to stop, and may still be finishing a message. */
  readonly #ending = new Map<string, Promise<void>>();

  /** In a cluster, `states` is a `Placement`, which also says what runs here. */
  constructor(private readonly host: IntegrationHost, private readonly states: IntegrationStates) {}

  /** Starts, stops and restarts runs until they match the stored integrations. */
  reconcile(): void {
    const all = this.host.integrations();
    const chosen = this.states instanceof Placement ? this.states.choose(all) : all;
    const here = new Map(chosen.map((integration) => [integration.name, integration]));
    for (const [name, run] of this.#runs) {
      const integration = here.get(name);
      if (!integration || this.#signatureOf(integration) !== run.signature) this.#end(name, run);
    }
    for (const [name, integration] of here) {
      if (!this.#reporters.has(name)) {
        this.#reporters.set(name, new IntegrationReporter(name, this.states, this.host.log));
      }
      if (integration.enabled && !this.#runs.has(name)) this.#start(integration, this.#reporters.get(name)!);
    }
    for (const name of this.states.names()) {
      if (all.some((each) => each.name === name) || this.#ending.has(name)) continue;
      this.#reporters.delete(name);
      this.states.report(name, undefined);
    }
  }

  /** Resolves when each run is ready or has failed, or after a moment: a slow far side must not hold up the node. */
  opened(): Promise<void> {
    return this.#openedWithin([...this.#runs.values()], OPEN_WAIT_MS);
  }

  /** Waits until an integration is ready or has failed, and says why it is not running. One that is only slow runs. */
  async failureOf(name: string): Promise<string | undefined> {
    const run = this.#runs.get(name);
    await this.#openedWithin(run ? [run] : [], START_WAIT_MS);
    return this.#reporters.get(name)?.get("run");
  }

  /** Stops every run, and waits for its end. */
  async stop(): Promise<void> {
    for (const [name, run] of this.#runs) this.#end(name, run);
    await Promise.all(this.#ending.values());
  }

  async #openedWithin(runs: readonly Run[], waitMs: number): Promise<void> {
    const done = new AbortController();
    Promise.all(runs.map((run) => run.opened)).then(() => done.abort());
    await sleep(this.host.clock, waitMs, done.signal);
  }

  #start(integration: Integration, reporter: IntegrationReporter): void {
    const stop = new AbortController();
    const opened = Promise.withResolvers<void>();
    // The run before it may still hold the port, or a message.
    const ended = Promise.resolve(this.#ending.get(integration.name))
      .then(() => this.#keepRunning(integration, reporter, stop.signal, opened.resolve));
    this.#runs.set(integration.name, {
      signature: this.#signatureOf(integration),
      stop,
      opened: opened.promise,
      ended,
    });
  }

  #end(name: string, { stop, ended }: Run): void {
    this.#runs.delete(name);
    stop.abort();
    const ending = ended.then(async () => {
      this.#reporters.get(name)?.reset();
      if (this.states instanceof Placement) {
        await this.states.save();
        if (!this.#runs.has(name) && this.#ending.get(name) === ending) this.#leave(name);
      }
      if (this.#ending.get(name) === ending) this.#ending.delete(name);
    });
    this.#ending.set(name, ending);
  }

  #leave(name: string): void {
    this.#reporters.delete(name);
    this.states.leave(name);
  }

  async #keepRunning(
    integration: Integration,
    reporter: IntegrationReporter,
    signal: AbortSignal,
    opened: () => void,
  ): Promise<void> {
    const { clock, random, log } = this.host;
    const { name, type } = integration;
    const ready = (): void => {
      reporter.set("run", undefined);
      opened();
    };
    log.info("integration started", { integration: name, type });
    for (let failures = 1; !signal.aborted; failures++) {
      const startedMs = clock.monotonicMs();
      try {
        const setup = setupOf(integration, this.host, (cause, count) => reporter.leaveOut(cause, count));
        const sourceOrSink = await loadIntegration(integration, setup);
        if (signal.aborted) break;
        if ("run" in sourceOrSink) await sourceOrSink.run(sourceContext(setup, reporter, signal, ready));
        else await new SinkLoop(sourceOrSink, setup, reporter, signal).run(ready);
      } catch (error) {
        if (!signal.aborted) reporter.set("run", messageOf(error));
      }
      opened();
      if (clock.monotonicMs() - startedMs > STEADY_MS) failures = 1;
      await sleep(clock, backoffMs(failures, RESTART, random), signal);
    }
    log.info("integration stopped", { integration: name });
  }

  /** Changes when the integration does, or a credential that it names, or the limits that it is under. */
  #signatureOf(integration: Integration): string {
    const secrets = Object.entries(integration.settings).map(([key, provider]) => {
      try {
        return integrationType(integration.type).settings[key]?.kind === CREDENTIAL
          ? this.host.vault.get(provider)
          : "";
      } catch {
        // The run itself will say what is wrong.
        return "unreadable";
      }
    });
    const { type, enabled, settings } = integration;
    return digestOf(JSON.stringify([type, enabled, settings, this.#limitsOn(integration)]), ...secrets);
  }

  #limitsOn(integration: Integration): unknown {
    if (!isPushed(integration)) return undefined;
    const limits = this.host.siteLimits();
    const places = reachOf(integration, "credential").map(({ value }) => limits.placesOf(value));
    return [limits.paths, limits.hosts, limits.ownPaths, limits.certificateFiles, places];
  }
}
