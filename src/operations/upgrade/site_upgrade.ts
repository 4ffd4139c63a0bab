// The part of an upgrade during which the old release serves: taking a release, checking it, and telling the hub.
import type { Services } from "../../app/services.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import { HUB } from "../../base/message/delivery.ts";
import { sleep } from "../../base/time/clock.ts";
import { VERSION } from "../../base/version.ts";
import { answerMessage, readOffer, type UpgradeAnswer } from "../../sites/upgrade/messages.ts";
import type { OwnMessage } from "../../messages/own/own_message.ts";
import type { ReleaseFolder, UpgradeAttempt, UpgradeOrder } from "../../sites/upgrade/release_folder.ts";
import { keepRelease, requireAllowed, requireWelcome } from "./admission.ts";
import { checkRelease } from "./checks.ts";
import { MAX_STARTS } from "./trial.ts";
import { removeUnusedParts } from "./unpacked.ts";

const RETRY_MS = 5000;

/** Does one thing at a time, and each from the folder's state, so that it can be cut short anywhere. */
export class SiteUpgrade {
  #work: Promise<void> = Promise.resolve();

  constructor(
    private readonly services: Services,
    private readonly folder: ReleaseFolder,
    private readonly stopping: AbortSignal,
    /** Called when a release has passed its checks. */
    private readonly onTrialDue: () => void,
  ) {}

  /** Resolves when the work under way has ended. */
  get idle(): Promise<void> {
    return this.#work;
  }

  /** Acts on one message from the hub. It resolves once the state holds it, and the checks go on from there. */
  async take(message: OwnMessage): Promise<void> {
    const offer = readOffer(message);
    await this.#work;
    this.stopping.throwIfAborted();
    const { folder, services: { config, runtime: { clock } } } = this;
    const order: UpgradeOrder = { rollout: offer.rollout, actor: offer.actor, version: offer.label.version };
    if (folder.read().last?.order.rollout === order.rollout) return;
    const begun = { order, from: VERSION };
    const mustConnect = this.#isConnected();
    try {
      requireWelcome(config, offer);
      if (order.version === VERSION) {
        folder.end(begun, { result: "done", error: null, endedAt: clock.wallMs() });
      } else if (message.size === 0) {
        await this.services.local.own.send(answerMessage({ rollout: order.rollout, state: "ready", error: null }));
      } else {
        await keepRelease(folder, offer, message.chunks());
        await this.#tell(begun, "checking", null);
        folder.update({ attempt: { ...begun, step: "checking", starts: 0, mustConnect, migrates: false } });
      }
    } catch (error) {
      this.#fail(begun, error);
    }
    this.resume();
  }

  /** Goes on from whatever the state holds. */
  resume(): void {
    this.#work = this.#work.then(async () => {
      const { clock, log } = this.services.runtime;
      while (!this.stopping.aborted) {
        try {
          return await this.#goOn();
        } catch (error) {
          log.warn("an upgrade cannot go on; will try again", { error: messageOf(error) });
          await sleep(clock, RETRY_MS, this.stopping);
        }
      }
    });
  }

  async #goOn(): Promise<void> {
    const { folder, services: { config, runtime: { clock } }, stopping } = this;
    const { attempt } = folder.read();
    if (attempt) await this.#check(attempt);
    if (stopping.aborted) return;
    folder.tidy();
    const { last } = folder.read();
    if (!last || last.isTold) return;
    // The hub holds the next wave back until it has the answer.
    if (last.isUnproven) await sleep(clock, config.remote.upgrade_trial, stopping);
    if (stopping.aborted) return;
    await this.#tell(last, last.result, last.error);
    folder.update({ last: { ...last, isTold: true, isUnproven: false } });
    removeUnusedParts();
  }

  async #check(attempt: UpgradeAttempt): Promise<void> {
    const { folder, services, stopping } = this;
    try {
      if (attempt.from !== VERSION) throw new Error(`Version ${VERSION} was installed by hand meanwhile.`);
      if (attempt.starts >= MAX_STARTS) {
        throw new Error(`The node was stopped ${attempt.starts} times during the checks.`);
      }
      folder.update({ attempt: { ...attempt, starts: attempt.starts + 1 } });
      requireAllowed(services.config);
      const migrates = await checkRelease(services.config, services.runtime, attempt, stopping);
      // The site may have changed its mind meanwhile.
      requireAllowed(services.config);
      const mustConnect = attempt.mustConnect || this.#isConnected();
      folder.update({ attempt: { ...attempt, step: "trial", starts: 0, mustConnect, migrates } });
      this.onTrialDue();
    } catch (error) {
      if (!stopping.aborted) this.#fail(attempt, error);
    }
  }

  #fail(begun: Pick<UpgradeAttempt, "order" | "from">, error: unknown): void {
    const result = hasCode(error, "forbidden", "invalid_request") ? "refused" : "failed";
    // A copy of the store may be what has filled the disk.
    this.folder.tidy();
    this.folder.end(begun, { result, error: messageOf(error), endedAt: this.services.runtime.clock.wallMs() });
  }

  #isConnected(): boolean {
    return this.services.links.all().get(HUB)?.connected ?? false;
  }

  /** The audit entry and the answer commit together. */
  async #tell(
    { order: { rollout, actor, version }, from }: Pick<UpgradeAttempt, "order" | "from">,
    state: UpgradeAnswer["state"],
    error: string | null,
  ): Promise<void> {
    const { local: { store, audit, own }, runtime: { log } } = this.services;
    await store.db.write((tx) => {
      const after = { version, rollout, state, error };
      audit.record(tx, { actor: `${HUB}:${actor}`, action: "remote.upgrade", subject: version, before: from, after });
      own.sendWithin(tx, answerMessage({ rollout, state, error }));
    });
    log[error ? "warn" : "info"]("upgrade", { version, state, error: error ?? undefined });
  }
}
