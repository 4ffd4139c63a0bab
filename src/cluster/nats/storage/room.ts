import { ServerLimit } from "../connection/server_limit.ts";
import { bucketStream, messageStream, objectStream } from "../connection/streams.ts";
import type { ClusterContext } from "./bucket.ts";
import { RESERVE_BYTES } from "./reserve.ts";

/** New messages leave this share of the limit free, so that a full store can still set dead letters aside. */
const KEPT_FREE = 1 / 8;
/** A hub admits at most this share of the limit on one measurement, since other hubs fill the same room. */
const SHARE_PER_MEASURE = 1 / 64;
const MEASURE_EVERY_MS = 1000;
const MEASURE_UNLIMITED_EVERY_MS = 60_000;

/** How much the cluster holds, against the lowest limit that is known: `cluster.max_bytes`, the account's or the server's. */
export interface ClusterUse {
  /** Messages, large payloads and the index. */
  usedBytes: number;
  /** Remembered ids and idempotency keys. */
  readonly indexBytes: number;
  readonly maxBytes: number;
}

/** Decides whether new messages fit. */
export class Room {
  readonly #serverLimit: ServerLimit;
  #use: ClusterUse = { usedBytes: 0, indexBytes: 0, maxBytes: 0 };
  #measuredMs = -Infinity;
  #admittedBytes = 0;

  constructor(private readonly context: ClusterContext) {
    this.#serverLimit = new ServerLimit(context.nats, context);
  }

  /**
   * Whether new messages of this size may come in. If so, they are counted as stored. An empty inbox may use half of
   * what is kept free, or a full hub and a full agent would wait for each other.
   */
  async admit(bytes: number, forEmptyInbox = false): Promise<boolean> {
    const { clock, reserve } = this.context;
    if (!await reserve.isHeld()) return false;
    const share = 1 - (forEmptyInbox ? KEPT_FREE / 2 : KEPT_FREE);
    const fits = (): boolean => this.#use.usedBytes + bytes <= this.#use.maxBytes * share;
    const goodForMs = this.#use.maxBytes === Infinity ? MEASURE_UNLIMITED_EVERY_MS : MEASURE_EVERY_MS;
    const isOld = clock.monotonicMs() - this.#measuredMs > goodForMs ||
      this.#admittedBytes + bytes > this.#use.maxBytes * SHARE_PER_MEASURE;
    if (isOld || !fits()) await this.measure();
    if (!fits()) return false;
    this.#use.usedBytes += bytes;
    this.#admittedBytes += bytes;
    return true;
  }

  /** How many bytes of new messages fit now, as far as NATS tells. */
  async freeBytes(): Promise<number> {
    if (!await this.context.reserve.isHeld()) return 0;
    const { usedBytes, maxBytes } = await this.measure();
    return Math.max(0, maxBytes * (1 - KEPT_FREE) - usedBytes);
  }

  async measure(): Promise<ClusterUse> {
    const { nats, reserve, clock, name, maxBytes } = this.context;
    const [messages, large, index, account, unreservedBytes] = await Promise.all([
      nats.info(messageStream(name)),
      nats.info(objectStream(name)),
      nats.info(bucketStream(name, "index")),
      reserve.accountUse(),
      this.#serverLimit.unreservedBytes(),
    ]);
    const indexBytes = index.state.bytes;
    const usedBytes = messages.state.bytes + large.state.bytes + indexBytes;
    const limits = [messages.config.max_bytes, maxBytes].filter((limit) => limit > 0);
    const accountLimit = usedBytes + account.maxBytes - account.usedBytes;
    const serverLimit = unreservedBytes + Math.max(0, messages.config.max_bytes) - RESERVE_BYTES;
    this.#use = { usedBytes, indexBytes, maxBytes: Math.min(accountLimit, serverLimit, ...limits) };
    this.#measuredMs = clock.monotonicMs();
    this.#admittedBytes = 0;
    return { ...this.#use };
  }
}
