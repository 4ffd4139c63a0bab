import { KIB, MIB } from "../../../base/bytes/bytes.ts";
import { hasCode } from "../../../base/errors.ts";
import { clusterFull, type Nats } from "../connection/nats.ts";
import { reserveStream } from "../connection/streams.ts";
import type { ClusterOptions } from "../options.ts";

/** How much filler there is. */
export const RESERVE_BYTES = 8 * MIB;
const PIECE_BYTES = 512 * KIB;
const LOOK_EVERY_MS = 1000;
/** Someone may have given NATS more room, which only a try can show. */
const TRY_AGAIN_MS = 60_000;

/** What the account has stored and may store, counted for one replica. */
export interface AccountUse {
  readonly usedBytes: number;
  readonly maxBytes: number;
}

/**
 * Room in NATS that is held with filler, and given up when NATS is full all the same, as when other streams share it. A
 * full server refuses every write, including those by which messages leave. While the filler is gone, no hub takes new
 * messages.
 */
export class Reserve {
  readonly #stream: string;
  #isHeld = false;
  #lookedMs = -Infinity;
  #bytesSinceLook = 0;
  #looking: Promise<void> | undefined;
  /** What the account held when NATS last refused a write. */
  #refusal: { usedBytes: number; atMs: number } | undefined;

  constructor(private readonly nats: Nats, private readonly options: ClusterOptions) {
    this.#stream = reserveStream(options.name);
  }

  /** Whether the filler is in place. If it is not, and there may be room again, this puts it back. */
  async isHeld(): Promise<boolean> {
    const isOld = this.options.clock.monotonicMs() - this.#lookedMs > LOOK_EVERY_MS;
    if (isOld || this.#bytesSinceLook > PIECE_BYTES) {
      this.#looking ??= this.#look().finally(() => {
        this.#looking = undefined;
      });
      await this.#looking;
    }
    return this.#isHeld;
  }

  /** Makes a write that brings new data. It never gets the reserve's room. */
  async writeNew<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    this.#bytesSinceLook += bytes;
    if (!await this.isHeld()) throw clusterFull();
    try {
      return await write();
    } catch (error) {
      if (hasCode(error, "store_full")) await this.#giveUp();
      throw error;
    }
  }

  /** Makes a write that must work in a full NATS too. If it is refused, it gets the reserve's room. */
  async writeNeeded<T>(write: () => Promise<T>): Promise<T> {
    try {
      return await write();
    } catch (error) {
      if (!hasCode(error, "store_full")) throw error;
      await this.#giveUp();
      return await write();
    }
  }

  async accountUse(): Promise<AccountUse> {
    const { replicas } = this.options;
    const account = await this.nats.call(({ manager }) => manager.getAccountInfo());
    const tier = account.tiers?.[`R${replicas}` as "R1"];
    const { storage, limits: { max_storage } } = tier ?? account;
    return { usedBytes: storage / replicas, maxBytes: max_storage > 0 ? max_storage / replicas : Infinity };
  }

  async #look(): Promise<void> {
    const refusal = this.#refusal;
    this.#bytesSinceLook = 0;
    const isThere = (await this.nats.info(this.#stream)).state.bytes >= RESERVE_BYTES;
    const isHeld = isThere || await this.#refill();
    this.#isHeld = isHeld && refusal === this.#refusal;
    this.#lookedMs = this.options.clock.monotonicMs();
  }

  async #refill(): Promise<boolean> {
    const { name, clock } = this.options;
    const { usedBytes, maxBytes } = await this.accountUse();
    const refusal = this.#refusal;
    const isRecent = refusal && clock.monotonicMs() - refusal.atMs < TRY_AGAIN_MS;
    if (usedBytes + RESERVE_BYTES + MIB > Math.min(maxBytes, isRecent ? refusal.usedBytes : Infinity)) return false;
    const filler = new Uint8Array(PIECE_BYTES);
    try {
      for (let piece = 0; piece < RESERVE_BYTES / PIECE_BYTES; piece++) {
        await this.nats.publish(`${name}.reserve.${piece}`, filler);
      }
      return true;
    } catch (error) {
      if (!hasCode(error, "store_full")) throw error;
      await this.#giveUp();
      return false;
    }
  }

  async #giveUp(): Promise<void> {
    const { clock, log } = this.options;
    if (this.#isHeld) log.warn("NATS is full; new messages are refused until others leave");
    this.#isHeld = false;
    const { usedBytes } = await this.accountUse();
    // Of several writes that are refused together, the later ones measure after the filler has gone.
    const isSameTime = this.#refusal && clock.monotonicMs() - this.#refusal.atMs < LOOK_EVERY_MS;
    const earlierBytes = isSameTime ? this.#refusal!.usedBytes : 0;
    this.#refusal = { usedBytes: Math.max(usedBytes, earlierBytes), atMs: clock.monotonicMs() };
    await this.nats.call(({ manager }) => manager.streams.purge(this.#stream));
  }
}
