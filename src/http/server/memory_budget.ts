import { KIB, MIB } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";

// These count the bytes of bodies. Storing a byte takes about four bytes of memory for a moment.
const POOL_BYTES = 8 * MIB;
const SMALL_RESERVE_BYTES = 4 * MIB;
const MAX_WAITING_BYTES = 24 * MIB;
const SMALL_REQUEST_BYTES = 128 * KIB;

interface Waiter {
  readonly share: MemoryShare;
  readonly bytes: number;
  readonly comingBytes: number;
  readonly cancelTimeout: Cancel;
  resolve(): void;
  reject(error: Error): void;
}

/**
 * Bounds the bytes that all requests hold together. They share a pool, and one request at a time may overdraw it. So the
 * largest body that the limits allow always fits, and requests that each hold a part never wait for one another for ever.
 * Small requests have a reserve of their own, which large ones cannot use up.
 */
export class MemoryBudget {
  readonly #waiters = new Set<Waiter>();
  /** What all shares hold, but for the overdrawn one. */
  #pooledBytes = 0;
  #waitingBytes = 0;
  #overdrawn: MemoryShare | undefined;

  constructor(private readonly clock: Clock, private readonly maxWaitMs: number) {}

  /** Whether a large request would now have to wait. */
  get isShort(): boolean {
    return this.#overdrawn !== undefined;
  }

  /** An empty share, for one request. */
  share(): MemoryShare {
    return new MemoryShare(this);
  }

  /** Does the work of `MemoryShare.tryTake`. */
  grant(share: MemoryShare, bytes: number, comingBytes: number): boolean {
    if (share !== this.#overdrawn) {
      const isSmall = share.bytes + bytes + comingBytes <= SMALL_REQUEST_BYTES;
      if (this.#pooledBytes + bytes <= POOL_BYTES + (isSmall ? SMALL_RESERVE_BYTES : 0)) {
        this.#pooledBytes += bytes;
      } else {
        if (this.#overdrawn) return false;
        this.#overdrawn = share;
        this.#pooledBytes -= share.bytes;
      }
    }
    share.bytes += bytes;
    return true;
  }

  /** Does the waiting of `MemoryShare.take`. */
  wait(share: MemoryShare, bytes: number, comingBytes: number): Promise<void> {
    // A request that waits holds what it has read, and what the connection reads ahead for it.
    if (this.#waitingBytes + bytes + comingBytes > MAX_WAITING_BYTES) return Promise.reject(tooBusy());
    return new Promise((resolve, reject) => {
      const cancelTimeout = this.clock.after(this.maxWaitMs, () => this.#refuse(waiter));
      const waiter = { share, bytes, comingBytes, cancelTimeout, resolve, reject };
      this.#waiters.add(waiter);
      this.#waitingBytes += bytes + comingBytes;
    });
  }

  /** Does the work of `MemoryShare.release`. */
  shrink(share: MemoryShare, keptBytes: number): void {
    if (keptBytes >= share.bytes) return;
    if (share !== this.#overdrawn) {
      this.#pooledBytes -= share.bytes - keptBytes;
    } else if (keptBytes === 0 || this.#pooledBytes + keptBytes <= POOL_BYTES) {
      this.#overdrawn = undefined;
      this.#pooledBytes += keptBytes;
    }
    share.bytes = keptBytes;
    for (const waiter of this.#waiters) {
      if (!this.grant(waiter.share, waiter.bytes, waiter.comingBytes)) continue;
      this.#remove(waiter);
      waiter.resolve();
    }
  }

  /** Ends the waits of one share, or of all, with 503. */
  refuseWaiting(share?: MemoryShare): void {
    for (const waiter of this.#waiters) {
      if (share === undefined || waiter.share === share) this.#refuse(waiter);
    }
  }

  #refuse(waiter: Waiter): void {
    this.#remove(waiter);
    waiter.reject(tooBusy());
  }

  #remove(waiter: Waiter): void {
    waiter.cancelTimeout();
    this.#waiters.delete(waiter);
    this.#waitingBytes -= waiter.bytes + waiter.comingBytes;
  }
}

/** What one request holds of the budget. The server closes it once the request has been answered. */
export class MemoryShare {
  /** Only the budget changes it. */
  bytes = 0;
  #isClosed = false;

  constructor(private readonly budget: MemoryBudget) {}

  /** Takes the bytes if there is room now. `comingBytes` is how much more of the body may arrive unasked. */
  tryTake(bytes: number, comingBytes = 0): boolean {
    return !this.#isClosed && this.budget.grant(this, bytes, comingBytes);
  }

  /** Takes the bytes once there is room. It fails with 503 if too many wait already, or after `limits.body_timeout`. */
  async take(bytes: number, comingBytes = 0): Promise<void> {
    if (this.#isClosed) throw tooBusy();
    if (!this.tryTake(bytes, comingBytes)) await this.budget.wait(this, bytes, comingBytes);
  }

  /** Gives back all but `keptBytes`. */
  release(keptBytes = 0): void {
    this.budget.shrink(this, keptBytes);
  }

  /** Gives everything back for good, also for a stream's code that is still running. */
  close(): void {
    this.#isClosed = true;
    this.budget.refuseWaiting(this);
    this.release();
  }
}

function tooBusy(): StowlineError {
  return new StowlineError("unavailable", "Other requests take up the memory that the node has for them. Try again.");
}
