import type { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { PlainSends, WholeRequest } from "./plain_send.ts";
import { HEAD_TIMEOUT, lastAnswer, rawAnswer } from "./raw_answers.ts";
import type { PlainResponse } from "./responses.ts";

/** What the short cut takes from the server. */
export interface ShortCutOptions {
  readonly clock: Clock;
  /** One for all connections. */
  readonly sends: PlainSends;
  readonly firstRequestMs: number;
  readonly keepAliveMs: number;
  /** Calls `write` once, whatever comes of the request. */
  answer(request: WholeRequest, address: string, write: (answer: PlainResponse) => void): void;
  /** Gives the connection to `node:http` for good. */
  handOver(socket: Socket): void;
}

/**
 * Serves a connection for as long as all that it sends are plain single sends, one after the answer to the other.
 *
 * It exists for a measured reason. On Deno 2.9.6, with 64 connections that send JSON readings, an agent used 104 µs of
 * CPU a message this way and 188 µs through `node:http`, storing included. To measure again, add a header that
 * `plain_send.ts` leaves to `node:http`, such as `Upgrade`.
 */
export class ShortCut {
  readonly #address: string;
  #cancelTimeout: Cancel;
  #wasUsed = false;
  #isAnswering = false;
  /** What to do once the answer that is owed has been written. */
  #next: (() => void) | undefined;

  constructor(private readonly socket: Socket, private readonly options: ShortCutOptions) {
    this.#address = socket.remoteAddress ?? "";
    this.#cancelTimeout = this.#closeIfUnused(options.firstRequestMs, lastAnswer(HEAD_TIMEOUT));
    socket.on("data", this.#onData).on("end", this.#onEnd).on("close", this.#onClose).on("error", ignore);
  }

  readonly #onData = (bytes: Buffer): void => {
    // A client that does not read its answers needs the back-pressure that `node:http` has.
    const request = this.#isAnswering || this.socket.writableNeedDrain ? undefined : this.options.sends.read(bytes);
    if (request) {
      this.#wasUsed = true;
      this.#isAnswering = true;
      return this.options.answer(request, this.#address, this.#write);
    }
    this.socket.pause().off("data", this.#onData).off("end", this.#onEnd).unshift(bytes);
    this.#afterAnswer(() => {
      this.#cancelTimeout();
      if (this.socket.destroyed) return;
      this.options.handOver(this.socket.off("close", this.#onClose));
      // It reads from the connection itself from now on, so what was read before must reach it first, and at once.
      this.socket.read();
      this.socket.resume();
    });
  };

  readonly #onEnd = (): void => this.#afterAnswer(() => this.socket.end());

  readonly #onClose = (): void => this.#cancelTimeout();

  readonly #write = (answer: PlainResponse): void => {
    const { clock, keepAliveMs } = this.options;
    const more = `date: ${httpDate(clock.wallMs())}\r\nconnection: keep-alive\r\nkeep-alive: timeout=${
      keepAliveMs / 1000
    }\r\n`;
    if (this.socket.writable) this.socket.write(rawAnswer(answer, more));
    this.#isAnswering = false;
    this.#next?.();
  };

  #afterAnswer(action: () => void): void {
    if (this.#isAnswering) this.#next = action;
    else action();
  }

  // One timer for a whole period, since setting one for each request would show in the profile.
  #closeIfUnused(periodMs: number, refusal: string): Cancel {
    this.#wasUsed = false;
    return this.options.clock.after(periodMs, () => {
      if (this.#wasUsed || this.#isAnswering) this.#cancelTimeout = this.#closeIfUnused(this.options.keepAliveMs, "");
      else {
        if (refusal && this.socket.writable) this.socket.write(refusal);
        this.socket.destroy();
      }
    });
  }
}

let latestDate = { second: NaN, text: "" };

function httpDate(nowMs: number): string {
  const second = Math.floor(nowMs / 1000);
  if (second !== latestDate.second) latestDate = { second, text: new Date(nowMs).toUTCString() };
  return latestDate.text;
}

// The socket's `close` follows.
function ignore(): void {}
