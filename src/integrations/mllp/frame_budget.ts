import { KIB, MIB } from "../../base/bytes/bytes.ts";

/** A frame up to this size never waits for memory. */
export const SMALL_FRAME_BYTES: number = 16 * KIB;

const READ_BYTES = 64 * KIB;
const TOTAL_BYTES = 8 * MIB;

/**
 * The memory that the large frames of all connections share. Beyond it, only the frame that began first is read on:
 * it can always finish, and makes room for the next.
 */
export class FrameBudget {
  /** In the order in which their frames became large. */
  readonly #holders = new Map<object, number>();
  readonly #waiting = new Map<object, () => void>();
  #totalBytes = 0;

  /** Waits until a holder of `heldBytes` may read on, and says how much. */
  async reserve(holder: object, heldBytes: number): Promise<number> {
    if (heldBytes <= SMALL_FRAME_BYTES) return this.#totalBytes < TOTAL_BYTES ? READ_BYTES : SMALL_FRAME_BYTES;
    this.#set(holder, heldBytes);
    if (this.#mayGrow(holder)) this.#set(holder, heldBytes + READ_BYTES);
    else await new Promise<void>((resolve) => this.#waiting.set(holder, resolve));
    return READ_BYTES;
  }

  /** Says that a holder's frame is gone. It ends the holder's own wait too. */
  release(holder: object): void {
    if (!this.#holders.has(holder)) return;
    this.#set(holder, 0);
    this.#holders.delete(holder);
    this.#wake(holder);
    for (const [next, bytes] of this.#holders) {
      if (!this.#mayGrow(next)) break;
      if (this.#wake(next)) this.#set(next, bytes + READ_BYTES);
    }
  }

  #mayGrow(holder: object): boolean {
    return this.#totalBytes < TOTAL_BYTES || this.#holders.keys().next().value === holder;
  }

  #set(holder: object, bytes: number): void {
    this.#totalBytes += bytes - (this.#holders.get(holder) ?? 0);
    this.#holders.set(holder, bytes);
  }

  #wake(holder: object): boolean {
    this.#waiting.get(holder)?.();
    return this.#waiting.delete(holder);
  }
}
