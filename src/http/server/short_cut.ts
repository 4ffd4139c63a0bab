import { Buffer } from "node:buffer";
import { STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { Incoming } from "./incoming.ts";
import { PlainSends } from "./plain_send.ts";
import type { PlainResponse } from "./responses.ts";

const TIMED_OUT = "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\n\r\n";

/** What the short cut takes from the server. */
export interface ShortCutOptions {
  readonly clock: Clock;
  readonly firstRequestMs: number;
  readonly keepAliveMs: number;
  /** Calls `write` once, whatever comes of the request. */
  answer(request: Incoming, address: string, write: (answer: PlainResponse) => void): void;
  /** Gives the connection to `node:http` for good. */
  handOver(socket: Socket): void;
}

/**
 * Serves a connection for as long as all that it sends are plain single sends, one after the answer to the other. For
 * those `node:http` costs more than storing the message does.
 */
export class ShortCut {
  readonly #sends = new PlainSends();
  readonly #address: string;
  #cancelTimeout: Cancel;
  #wasUsed = false;
  #isAnswering = false;
  /** What to do once the answer that is owed has been written. */
  #next: (() => void) | undefined;

  constructor(private readonly socket: Socket, private readonly options: ShortCutOptions) {
    this.#address = socket.remoteAddress ?? "";
    this.#cancelTimeout = this.#closeIfUnused(options.firstRequestMs, TIMED_OUT);
    socket.on("data", this.#onData).on("end", this.#onEnd).on("close", this.#onClose).on("error", ignore);
  }

  readonly #onData = (bytes: Buffer): void => {
    // A client that does not read its answers needs the back-pressure that `node:http` has.
    const request = this.#isAnswering || this.socket.writableNeedDrain ? undefined : this.#sends.read(bytes);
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

  readonly #write = ({ status, headers, text }: PlainResponse): void => {
    if (this.socket.writable) {
      let head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n`;
      for (const name in headers) head += `${name}: ${headers[name]}\r\n`;
      this.socket.write(
        `${head}content-length: ${Buffer.byteLength(text)}\r\ndate: ${httpDate(this.options.clock.wallMs())}\r\n` +
          `connection: keep-alive\r\nkeep-alive: timeout=${this.options.keepAliveMs / 1000}\r\n\r\n${text}`,
      );
    }
    this.#isAnswering = false;
    this.#next?.();
  };

  #afterAnswer(action: () => void): void {
    if (this.#isAnswering) this.#next = action;
    else action();
  }

  // One timer for a whole period, since setting one for each request would show in the profile.
  #closeIfUnused(periodMs: number, lastAnswer: string): Cancel {
    this.#wasUsed = false;
    return this.options.clock.after(periodMs, () => {
      if (this.#wasUsed || this.#isAnswering) this.#cancelTimeout = this.#closeIfUnused(this.options.keepAliveMs, "");
      else {
        if (lastAnswer && this.socket.writable) this.socket.write(lastAnswer);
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
