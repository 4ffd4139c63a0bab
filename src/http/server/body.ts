import { collect, KIB } from "../../base/bytes/bytes.ts";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import { StowlineError } from "../../base/errors.ts";
import { formatSize } from "../../base/text/units.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Config } from "../../config/schema.ts";
import { type BodySource, lengthRequired } from "./body_source.ts";
import type { RequestHead } from "./head.ts";
import type { MemoryShare } from "./memory_budget.ts";
import { invalid } from "./responses.ts";

/** How much of a body a connection reads before it is asked to. */
export const READ_AHEAD_BYTES = 128 * KIB;
// What a chunk costs beside its bytes, which matters when a body comes a byte at a time.
const CHUNK_OVERHEAD_BYTES = 256;
// Each byte buys a sender this much time, so one that trickles below 1 KB/s runs out as one that stalls does.
const CREDIT_MS_PER_BYTE = 1;

/** How large a route lets a body be. */
export interface BodyLimit {
  readonly maxBytes: number;
  /** Ends the sentence "The body is larger than N …". */
  readonly advice: string;
}

/** What makes a body a stream, which may last for ever. */
export interface BodyStreamOptions {
  /** Ends the reading, as if the body had ended. */
  readonly signal: AbortSignal;
  /** Whether the sender may now be silent for as long as it likes. */
  mayIdle(): boolean;
}

interface BodyDeps {
  readonly clock: Clock;
  readonly limits: Pick<Config["limits"], "body_timeout">;
}

/** A request's body. What is read of it counts in the request's share of memory until the reader releases that. */
export class RequestBody {
  /** Its `Content-Length`. */
  readonly declaredBytes: number | undefined;
  #readBytes = 0;

  constructor(
    private readonly headers: RequestHead["headers"],
    private readonly source: BodySource,
    private readonly memory: MemoryShare,
    private readonly deps: BodyDeps,
  ) {
    const length = headers.get("content-length");
    this.declaredBytes = length === null ? undefined : Number(length);
  }

  /** How much more of it may arrive, or has, without being asked for. */
  get comingBytes(): number {
    const unknownBytes = this.source.isComplete ? 0 : Infinity;
    const restBytes = this.declaredBytes === undefined ? unknownBytes : this.declaredBytes - this.#readBytes;
    return Math.min(READ_AHEAD_BYTES, restBytes);
  }

  /**
   * For a route that stores the body: refuses a request that names a `Content-Type` and no length. HTTP gives it an
   * empty body, but its sender means to send one, which would be lost.
   */
  checkHasLength(): void {
    if (this.declaredBytes !== undefined || this.headers.get("transfer-encoding") !== null) return;
    if (this.headers.get("content-type") !== null) throw lengthRequired();
  }

  /** The whole body. */
  bytes(limit: BodyLimit): Uint8Array | Promise<Uint8Array> {
    const { arrived } = this.source;
    if (!arrived || !this.memory.tryTake(arrived.length + CHUNK_OVERHEAD_BYTES)) return collect(this.chunks(limit));
    this.#check(limit);
    return arrived;
  }

  /**
   * The body, read no faster than it is asked for. A body that is known to be too large is refused at once, any other as
   * it passes the limit, and so is one that comes too slowly.
   */
  chunks(limit: BodyLimit, stream?: BodyStreamOptions): AsyncGenerator<Uint8Array> {
    this.#check(limit);
    this.source.invite();
    return this.#read(limit, stream);
  }

  #check(limit: BodyLimit): void {
    // Stored as it came, it would reach its consumer compressed or in part, and with nothing to say so.
    const encoding = this.headers.get("content-encoding");
    if (encoding && encoding.toLowerCase() !== "identity") {
      throw invalid("Content-Encoding is not supported. Send the body as it is.");
    }
    if (this.headers.get("content-range") !== null) {
      throw invalid("Content-Range is not supported. Send the whole body in one request.");
    }
    checkSize(this.declaredBytes ?? 0, limit);
  }

  async *#read(limit: BodyLimit, stream: BodyStreamOptions | undefined): AsyncGenerator<Uint8Array> {
    const { source, memory, deps: { clock, limits } } = this;
    let creditMs = limits.body_timeout;
    while (!stream?.signal.aborted) {
      const chunk = source.read();
      if (chunk === "ended") return;
      if (chunk === "waiting") {
        // Only time spent waiting for the sender counts, not time spent storing what it sent.
        const sinceMs = clock.monotonicMs();
        const mayIdle = stream?.mayIdle() ?? false;
        await this.#changed(mayIdle ? undefined : creditMs, stream?.signal);
        creditMs = mayIdle ? limits.body_timeout : creditMs - (clock.monotonicMs() - sinceMs);
        continue;
      }
      this.#readBytes += chunk.length;
      checkSize(this.#readBytes, limit);
      creditMs = Math.min(limits.body_timeout, creditMs + chunk.length * CREDIT_MS_PER_BYTE);
      noteBuffered(chunk.length);
      await memory.take(chunk.length + CHUNK_OVERHEAD_BYTES, this.comingBytes);
      yield chunk;
      // A fast sender always has more, and other requests must get their turn in between.
      if (this.comingBytes > 0) await new Promise<void>((resolve) => clock.soon(resolve));
    }
  }

  /** Resolves when there is something to read, or the signal aborts. */
  #changed(timeoutMs: number | undefined, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const cancel = timeoutMs === undefined
        ? undefined
        : this.deps.clock.after(Math.max(0, timeoutMs), () => reject(stalled()));
      const wake = (): void => {
        cancel?.();
        signal?.removeEventListener("abort", wake);
        resolve();
      };
      signal?.addEventListener("abort", wake);
      this.source.onceChanged(wake);
    });
  }
}

function checkSize(size: number, { maxBytes, advice }: BodyLimit): void {
  if (size > maxBytes) {
    throw new StowlineError("too_large", `The body is larger than ${formatSize(maxBytes)} ${advice}`);
  }
}

function stalled(): StowlineError {
  return new StowlineError("timeout", "The body stalled (limits.body_timeout), and nothing was stored. Send it again.");
}
