import { hasCode, messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import { type Cancel, every, sleep } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import { sql } from "../../store/sql.ts";
import { type ClaimedMessage, DEFAULT_LEASE_MS, type Inbox } from "../inbox/inbox.ts";
import type { OwnHandler, OwnMessage } from "./own_message.ts";

const MAX_HELD = 256;
const MAX_ATTEMPTS = 5;
const RETRY_MS = 1000;

const selectWaiting = sql("SELECT id FROM inbox_lanes WHERE channel = ? AND waiting > 0 LIMIT 1", ["text"], {
  id: "int",
});

/**
 * Hands an own channel's messages to its handler: each peer's in order, and different peers' side by side. It holds them
 * by leases, so several hubs can run one on the same store.
 */
export class HandlerLoop implements AsyncDisposable {
  readonly #stopping = new AbortController();
  readonly #lanes = new Set<Promise<void>>();
  readonly #unwatch: Cancel;
  #cancelAlarm: Cancel | undefined;
  #claiming: Promise<void> | undefined;
  #isDue = false;
  #heldCount = 0;

  constructor(
    private readonly db: Database,
    private readonly inbox: Inbox,
    private readonly channel: string,
    private readonly handler: OwnHandler,
    private readonly log: Log,
  ) {
    this.#unwatch = db.watcher.listen("own", () => this.#wake());
    this.#wake();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stopping.abort();
    this.#unwatch();
    await this.#claiming;
    this.#cancelAlarm?.();
    await Promise.all(this.#lanes);
  }

  #wake(): void {
    if (this.#stopping.signal.aborted) return;
    this.#isDue = true;
    this.#claiming ??= this.#claim().catch((error) => this.#warn("could not read an own channel", error))
      .finally(() => {
        this.#claiming = undefined;
        if (this.#isDue) this.#wake();
      });
  }

  async #claim(): Promise<void> {
    const { db, inbox, channel } = this;
    this.#isDue = false;
    this.#cancelAlarm?.();
    // For what is held back, or leased to a hub that has died.
    this.#cancelAlarm = db.clock.after(RETRY_MS, () => this.#wake());
    if (!db.reader.get(selectWaiting, channel)) return this.#cancelAlarm();
    const max = MAX_HELD - this.#heldCount;
    if (max <= 0) return;
    const claimed = await inbox.claim({ max, waitMs: 0, leaseMs: DEFAULT_LEASE_MS, channels: [channel], isOwn: true });
    for (const messages of Map.groupBy(claimed, ({ from }) => from).values()) this.#start(messages);
  }

  #start(messages: readonly ClaimedMessage[]): void {
    const receipts = messages.map(({ receipt }) => receipt);
    const stopExtending = every(this.db.clock, DEFAULT_LEASE_MS / 3, () => {
      this.inbox.extend(receipts, DEFAULT_LEASE_MS).catch((error) => this.#warn("could not extend a lease", error));
    });
    this.#heldCount += messages.length;
    const lane = this.#handleLane(messages).catch((error) => this.#warn("could not settle an own message", error))
      .finally(() => {
        stopExtending();
        this.#heldCount -= messages.length;
        this.#lanes.delete(lane);
        this.#wake();
      });
    this.#lanes.add(lane);
  }

  async #handleLane(messages: readonly ClaimedMessage[]): Promise<void> {
    const { signal } = this.#stopping;
    const acks: Promise<unknown>[] = [];
    const giveBack = (rest: readonly ClaimedMessage[]): Promise<unknown> =>
      this.inbox.nack(rest.map(({ receipt }) => receipt), { retryAfterMs: 0 });
    let done = 0;
    for (const message of messages) {
      if (signal.aborted || !await this.#handle(message)) break;
      // It shares a commit with the next message's work. If it fails, the lease runs out.
      acks.push(this.inbox.ack([message.receipt]).catch((error) => this.#warn("could not ack an own message", error)));
      done++;
    }
    await Promise.all(acks);
    if (done < messages.length) await giveBack(messages.slice(done));
  }

  /** False if the handler has failed. A store that cannot be written uses up no attempt. */
  async #handle(message: ClaimedMessage): Promise<boolean> {
    const { signal } = this.#stopping;
    const { receipt, attempt } = message;
    try {
      await this.handler(this.#asOwn(message), signal);
      return true;
    } catch (error) {
      if (signal.aborted) return false;
      this.#warn("could not act on a peer's message", error, { peer: message.from, attempt });
      const isOutage = hasCode(error, "store_full", "unavailable", "locked");
      const deadLetter = !isOutage && (attempt >= MAX_ATTEMPTS || hasCode(error, "invalid_request"));
      if (!deadLetter) await sleep(this.db.clock, RETRY_MS * 2 ** (attempt - 1), signal);
      if (!isOutage) await this.inbox.nack([receipt], { deadLetter, reason: messageOf(error) });
      return false;
    }
  }

  #asOwn({ receipt, id, from, attempt, size, heading, payload }: ClaimedMessage): OwnMessage {
    const { inbox } = this;
    async function* chunks(): AsyncGenerator<Uint8Array> {
      yield* payload ? [payload] : (await inbox.payload(receipt)).chunks;
    }
    return { ...heading, id, from, attempt, size, payload, chunks };
  }

  #warn(what: string, error: unknown, fields: object = {}): void {
    this.log.warn(what, { channel: this.channel, ...fields, error: messageOf(error) });
  }
}
