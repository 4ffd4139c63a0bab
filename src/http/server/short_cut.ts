import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import { discard } from "../../base/bytes/pool.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import { cutOff } from "./body_source.ts";
import type { PlainSends, WholeRequest } from "./plain_send.ts";
import { HEAD_TIMEOUT, lastAnswer, rawAnswer } from "./raw_answers.ts";
import { plainProblem, type PlainResponse, problemWith } from "./responses.ts";

// A request may come in pieces: the runtime reads 64 KiB at a time, and some clients write the head by itself.
// One that is slower than this, or finds so many others under way, gets the time-outs and the budget of `node:http`.
const PIECES = { maxWaitMs: 100, maxRequests: 64 };

/** What the short cut takes from the server. */
export interface ShortCutOptions {
  readonly clock: Clock;
  /** One for all connections. */
  readonly sends: PlainSends;
  /** The connections that are waiting for the rest of a request. */
  readonly begun: Set<ShortCut>;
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
  #begun: { pieces: Buffer[]; missingBytes: number; cancelWait: Cancel } | undefined;
  #wasUsed = false;
  #isAnswering = false;
  /** What to do once the answer that is owed has been written. */
  #next: (() => void) | undefined;

  constructor(private readonly socket: Socket, private readonly options: ShortCutOptions) {
    this.#address = socket.remoteAddress ?? "";
    this.#cancelTimeout = this.#closeIfUnused(options.firstRequestMs, lastAnswer(HEAD_TIMEOUT));
    socket.on("data", this.#onData).on("end", this.#onEnd).on("close", this.#onClose).on("error", ignore);
  }

  readonly #onData = (piece: Buffer): void => {
    const { sends, begun, clock } = this.options;
    if (this.#begun) {
      this.#begun.pieces.push(piece);
      this.#begun.missingBytes -= piece.length;
      if (this.#begun.missingBytes > 0) return;
    }
    const bytes = this.#takeBegun() ?? piece;
    // A client that does not read its answers needs the back-pressure that `node:http` has.
    if (this.#isAnswering || this.socket.writableNeedDrain) return this.#handOver(bytes);
    const request = sends.read(bytes);
    if (request) {
      this.#wasUsed = true;
      this.#isAnswering = true;
      return this.options.answer(request, this.#address, (answer) => {
        if (bytes !== piece) discard(bytes);
        this.#write(answer);
      });
    }
    const size = begun.size < PIECES.maxRequests ? sends.sizeOfBegun(bytes) : undefined;
    if (size === undefined) return this.#handOver(bytes);
    const cancelWait = clock.after(PIECES.maxWaitMs, () => this.#handOver(this.#takeBegun()!));
    this.#begun = { pieces: [bytes], missingBytes: size - bytes.length, cancelWait };
    begun.add(this);
  };

  /** Ends the wait for the rest of a request, and gives what has come of it. */
  #takeBegun(): Buffer | undefined {
    if (!this.#begun) return undefined;
    const { pieces, cancelWait } = this.#begun;
    this.#begun = undefined;
    this.options.begun.delete(this);
    cancelWait();
    const bytes = Buffer.concat(pieces);
    noteBuffered(bytes.length);
    return bytes;
  }

  #handOver(bytes: Buffer): void {
    this.socket.pause().off("data", this.#onData).off("end", this.#onEnd).unshift(bytes);
    this.#afterAnswer(() => {
      this.#cancelTimeout();
      if (this.socket.destroyed) return;
      this.options.handOver(this.socket.off("close", this.#onClose));
      // It reads from the connection itself from now on, so what was read before must reach it first, and at once.
      this.socket.read();
      this.socket.resume();
    });
  }

  readonly #onEnd = (): void => {
    if (this.#takeBegun()) {
      this.socket.end(rawAnswer(plainProblem(problemWith(503, cutOff())), "connection: close\r\n"));
    } else this.#afterAnswer(() => this.socket.end());
  };

  readonly #onClose = (): void => {
    this.#takeBegun();
    this.#cancelTimeout();
  };

  #write(answer: PlainResponse): void {
    const { clock, keepAliveMs } = this.options;
    const more = `date: ${httpDate(clock.wallMs())}\r\nconnection: keep-alive\r\nkeep-alive: timeout=${
      keepAliveMs / 1000
    }\r\n`;
    if (this.socket.writable) this.socket.write(rawAnswer(answer, more));
    this.#isAnswering = false;
    this.#next?.();
  }

  #afterAnswer(action: () => void): void {
    if (this.#isAnswering) this.#next = action;
    else action();
  }

  // One timer for a whole period, since setting one for each request would show in the profile.
  #closeIfUnused(periodMs: number, refusal: string): Cancel {
    this.#wasUsed = false;
    return this.options.clock.after(periodMs, () => {
      if (this.#wasUsed || this.#isAnswering || this.#begun) {
        this.#cancelTimeout = this.#closeIfUnused(this.options.keepAliveMs, "");
      } else {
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
