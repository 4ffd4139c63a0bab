// The memory through which the main thread asks one connection and waits for its answer, while a worker does the I/O.
import { KIB, MIB } from "../../../base/bytes/bytes.ts";

const STATE = 0;
const LENGTH = 1;
const HEADER_BYTES = 8;
const FIRST_BYTES = 256 * KIB;
const MAX_BYTES = 1024 * MIB;

/** Whose turn it is. A broken exchange stays so: the next connection has a new one. */
export const Turn = { main: 0, worker: 1, broken: 2 } as const;

/** One thread's view of that memory. It holds a request, and then the answer in its place. */
export class Exchange {
  readonly #header: Int32Array;
  /** Kept, since a view of memory that can grow is slow to make. */
  #body: Uint8Array = new Uint8Array(0);

  constructor(readonly memory: SharedArrayBuffer = new SharedArrayBuffer(FIRST_BYTES, { maxByteLength: MAX_BYTES })) {
    this.#header = new Int32Array(memory, 0, HEADER_BYTES / 4);
  }

  get turn(): number {
    return Atomics.load(this.#header, STATE);
  }

  get length(): number {
    return this.#header[LENGTH]!;
  }

  /** What it holds, in place. */
  get content(): Uint8Array {
    return this.#bodyFor(this.length).subarray(0, this.length);
  }

  clear(): void {
    this.#header[LENGTH] = 0;
  }

  append(bytes: Uint8Array): void {
    const start = this.length;
    this.#bodyFor(start + bytes.length).set(bytes, start);
    this.#header[LENGTH] = start + bytes.length;
  }

  /** Gives the other thread its turn. */
  handTo(next: "main" | "worker"): void {
    Atomics.compareExchange(this.#header, STATE, next === "main" ? Turn.worker : Turn.main, Turn[next]);
    Atomics.notify(this.#header, STATE);
  }

  /** Gives the connection up, from either thread. */
  break(): void {
    Atomics.store(this.#header, STATE, Turn.broken);
    Atomics.notify(this.#header, STATE);
  }

  /** Blocks the main thread while it is the worker's turn. False if it still is. */
  waitForWorker(timeoutMs: number): boolean {
    // The call that handed over the last turn may wake this one too early.
    while (Atomics.wait(this.#header, STATE, Turn.worker, timeoutMs) === "ok") {
      if (this.turn !== Turn.worker) break;
    }
    return this.turn !== Turn.worker;
  }

  /** Resolves once the turn is no longer this one. */
  async turnEnds(turn: number): Promise<void> {
    while (this.turn === turn) await Atomics.waitAsync(this.#header, STATE, turn).value;
  }

  #bodyFor(length: number): Uint8Array {
    if (length <= this.#body.length) return this.#body;
    const { memory } = this;
    const neededBytes = HEADER_BYTES + length;
    if (neededBytes > memory.byteLength) memory.grow(Math.max(neededBytes, Math.min(MAX_BYTES, 2 * neededBytes)));
    this.#body = new Uint8Array(memory, HEADER_BYTES, memory.byteLength - HEADER_BYTES);
    return this.#body;
  }
}
