import type { Socket } from "node:net";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { tcpUnder } from "../../net/tcp_handle.ts";

const WRITE_BYTES = 64 * 1024;

/** A dialled connection as a queue of what the far side said. Once it has failed, every call throws that failure. */
export class ParsedSocket<Item> {
  readonly #items: Item[] = [];
  readonly #failed = new AbortController();
  #wake: () => void = () => {};
  #unreadBytes = 0;

  /** `parse` turns the next bytes into the items that they complete. Reading pauses beyond `maxUnreadBytes`. */
  constructor(
    private readonly socket: Socket,
    readonly label: string,
    private readonly clock: Clock,
    parse: (bytes: Uint8Array) => Item[],
    maxUnreadBytes: number,
  ) {
    socket.on("data", (bytes: Uint8Array) => {
      try {
        for (const item of parse(bytes)) this.#items.push(item);
      } catch (error) {
        this.fail(error);
        return;
      }
      if (this.#items.length === 0) return;
      this.#unreadBytes += bytes.length;
      if (this.#unreadBytes > maxUnreadBytes) {
        socket.pause();
        tcpUnder(socket)?.readStop();
      }
      this.#wake();
    });
    const lost = (error?: unknown): void => {
      const message = `The connection to ${label} was lost (${errnoOf(error) ?? "closed"}). Check that side's log.`;
      this.fail(new StowlineError("network", message));
    };
    socket.on("error", lost).on("close", lost).on("end", lost);
  }

  /** Aborts, with the failure as its reason, when the connection ends. */
  get signal(): AbortSignal {
    return this.#failed.signal;
  }

  /** True while reading waits for the queue to empty. */
  get isPaused(): boolean {
    return this.socket.isPaused();
  }

  /** Ends the connection, with `error` as what later calls throw. */
  fail(error: unknown): void {
    this.#failed.abort(error);
    this.socket.destroy();
    this.#wake();
  }

  close(): void {
    this.fail(new StowlineError("network", `The connection to ${this.label} was closed.`));
  }

  /** Closes the connection if the signal aborts before the result is disposed of. */
  closeOn(signal: AbortSignal): Disposable {
    const close = (): void => this.close();
    if (signal.aborted) close();
    signal.addEventListener("abort", close);
    return { [Symbol.dispose]: () => signal.removeEventListener("abort", close) };
  }

  /** Fails the connection unless it is cancelled in time. */
  deadline(timeoutMs: number, what: string): Cancel {
    const message = `${this.label} did not ${what} within ${timeoutMs} ms. Check that side, or raise the timeout.`;
    return this.clock.after(timeoutMs, () => this.fail(new StowlineError("timeout", message)));
  }

  /** Sends the bytes in parts, so that the timeout is for silence and not for a large message on a slow link. */
  async write(bytes: Uint8Array, timeoutMs: number): Promise<void> {
    for (let at = 0; at < bytes.length; at += WRITE_BYTES) {
      this.signal.throwIfAborted();
      const written = Promise.withResolvers<unknown>();
      const cancel = this.deadline(timeoutMs, "read");
      this.signal.addEventListener("abort", written.resolve);
      this.socket.write(bytes.subarray(at, at + WRITE_BYTES), written.resolve);
      const failure = await written.promise;
      this.signal.removeEventListener("abort", written.resolve);
      cancel();
      if (!failure) continue;
      this.close();
      this.signal.throwIfAborted();
    }
  }

  /** What has come, up to `max` items; none if the wait ends first. What came before a failure is still given. */
  async read(max: number, waitMs = Infinity): Promise<Item[]> {
    if (this.#items.length === 0 && !this.signal.aborted && waitMs > 0) {
      const woken = Promise.withResolvers<void>();
      this.#wake = woken.resolve;
      const cancel = waitMs === Infinity ? undefined : this.clock.after(waitMs, woken.resolve);
      await woken.promise;
      cancel?.();
    }
    if (this.#items.length === 0) this.signal.throwIfAborted();
    const items = this.#items.splice(0, max);
    if (this.#items.length === 0) {
      this.#unreadBytes = 0;
      if (this.isPaused && !this.signal.aborted) tcpUnder(this.socket)?.readStart();
      this.socket.resume();
    }
    return items;
  }
}
