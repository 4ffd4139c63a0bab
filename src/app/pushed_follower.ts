import { messageOf } from "../base/errors.ts";
import { backoffMs } from "../base/time/backoff.ts";
import type { Cancel } from "../base/time/clock.ts";
import type { OwnMessage } from "../messages/own/own_message.ts";
import { PushedSetup, type PushedSite } from "../setup/pushed/pushed_setup.ts";
import { decodeAct } from "../sites/act_messages.ts";
import { CONFIG_OFFER } from "../sites/config/offer.ts";
import type { Services } from "./services.ts";

/** A config may be refused for something that passes, such as a port in use or a folder that is not mounted. */
const RETRY = { firstMs: 2000, maxMs: 30_000 };
/** Changes to the store come in bursts, and some are this follower's own. */
const SETTLE_MS = 500;

/** Keeps a running agent in step with the config from its hub, as that and the site's own set-up change. */
export class PushedFollower implements AsyncDisposable {
  readonly #setup: PushedSetup;
  readonly #stops: Cancel[];
  #rounds = Promise.resolve();
  #cancelRetry: Cancel | undefined;
  #cancelSettling: Cancel | undefined;
  #failures = 0;
  #isQueued = false;
  #isStopped = false;

  constructor(private readonly services: Services, integrations: Pick<PushedSite, "host" | "failureOf">) {
    const { local, runtime: { clock } } = services;
    this.#setup = new PushedSetup({ ...integrations, stores: local, config: () => services.config });
    const soon = (): void => void (this.#cancelSettling ??= clock.after(SETTLE_MS, () => this.#queue()));
    this.#stops = [
      services.onReconfigure(() => this.#queue()),
      ...(["settings", "channels", "credentials"] as const).map((topic) => local.store.db.watcher.listen(topic, soon)),
    ];
  }

  /** Resolves once the last good config is in place. The latest offer is tried after that. */
  async start(): Promise<void> {
    this.#rounds = this.#setup.prepare().catch((error) => this.#warn(error));
    await this.#rounds;
    this.#queue();
  }

  /** Resolves once the offer is stored. */
  async receive(message: OwnMessage): Promise<void> {
    await this.#setup.receive(await decodeAct(CONFIG_OFFER, message));
    this.#failures = 0;
    this.#queue();
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#isStopped = true;
    for (const stop of [...this.#stops, this.#cancelRetry, this.#cancelSettling]) stop?.();
    return this.#rounds;
  }

  #queue(): void {
    this.#cancelSettling?.();
    this.#cancelSettling = undefined;
    if (this.#isQueued) return;
    this.#isQueued = true;
    this.#rounds = this.#rounds.then(() => this.#round());
  }

  async #round(): Promise<void> {
    const { clock, random } = this.services.runtime;
    this.#isQueued = false;
    this.#cancelRetry?.();
    if (this.#isStopped) return;
    const needsRetry = await this.#setup.takeUp().catch((error) => {
      this.#warn(error);
      return true;
    });
    this.#failures = needsRetry ? this.#failures + 1 : 0;
    if (!needsRetry || this.#isStopped) return;
    this.#cancelRetry = clock.after(backoffMs(this.#failures, RETRY, random), () => this.#queue());
  }

  #warn(error: unknown): void {
    this.services.runtime.log.warn("could not take up the config from the hub", { error: messageOf(error) });
  }
}
