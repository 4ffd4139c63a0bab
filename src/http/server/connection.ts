import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { errnoOf } from "../../base/errors.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { ArrivingBody } from "./body_source.ts";
import { lastAnswer } from "./raw_answers.ts";

// With more requests than this in line, the socket is not read.
const MAX_READ_AHEAD = 8;
// Requests that come after the last one to be answered still take memory. Beyond this many, the connection is cut.
const MAX_IGNORED = 1000;
// How long a sender gets to read the answer to bytes that are not HTTP.
const LINGER_MS = 2000;
// The code that the parser has for a request that is cut off.
const INPUT_ENDED = "HPE_INVALID_EOF_STATE";

/** One request on `node:http`, and the way to answer it. */
export interface Exchange {
  readonly message: IncomingMessage;
  readonly response: ServerResponse;
  readonly body: ArrivingBody;
  /** Set for one that found too many others in line. It is refused, and its connection closed. */
  readonly isBeyondLimit: boolean;
}

/** What a connection takes from the server. */
export interface ConnectionOptions {
  readonly clock: Clock;
  /** Answers the request. Its response emits `close` in the end. */
  answer(exchange: Exchange): void;
  /** Is told by how much the number of requests that wait in line has changed. */
  onQueued(change: number): void;
}

/**
 * The requests of one connection to `node:http`, answered strictly one after the other. By itself `node:http` starts
 * pipelined requests all at once, and at bytes that are not HTTP it drops the answers that it still owes.
 */
export class HttpConnection {
  readonly #queue: Exchange[] = [];
  #current: Exchange | undefined;
  /** False once it is settled which answer is the connection's last. */
  #takesRequests = true;
  #ignored = 0;
  /** The answer to bytes that are not HTTP, which follows the answers to the requests before them. */
  #refusal: string | undefined;

  constructor(private readonly socket: Socket, private readonly options: ConnectionOptions) {
    // `node:http` resumes the socket whenever it has parsed a request.
    socket.on("resume", () => this.#pauseIfFull());
    // It also stays silent when the sender's half ends within a body.
    socket.once("end", () => {
      if (this.#last?.message.complete === false) this.#end(INPUT_ENDED);
    });
    socket.once("close", () => options.onQueued(-this.#queue.splice(0).length));
  }

  /** Whether a new request would have to wait in line. */
  get isBusy(): boolean {
    return this.#current !== undefined;
  }

  /** Answers the request once those before it have been answered. */
  add(exchange: Exchange): void {
    if (!this.#takesRequests) {
      this.#ignored++;
      if (this.#ignored > MAX_IGNORED) this.socket.destroy();
      return;
    }
    if (exchange.isBeyondLimit) {
      this.#takesRequests = false;
      // `node:http` keeps what it has parsed until the connection closes, and cutting a read short loses nothing.
      if (this.#current?.message.method === "GET") this.socket.destroy();
    }
    if (!this.#current) return this.#start(exchange);
    this.#queue.push(exchange);
    this.options.onQueued(1);
    this.#pauseIfFull();
  }

  /** Ends the connection after an error of the socket or the parser. The requests that came whole are answered first. */
  fail(error: Error): void {
    if (!this.socket.writable) this.socket.destroy();
    this.#end(errnoOf(error));
  }

  get #last(): Exchange | undefined {
    return this.#queue.at(-1) ?? this.#current;
  }

  #end(errorCode: string | undefined): void {
    if (!this.#takesRequests || this.socket.destroyed) return;
    this.#takesRequests = false;
    const last = this.#last;
    const isAtFault = last?.body.failIfAtFault(errorCode === INPUT_ENDED);
    if (last && isAtFault) last.response.shouldKeepAlive = false;
    this.#refusal = isAtFault ? "" : lastAnswer(errorCode);
    if (!last) this.#next();
  }

  #start(exchange: Exchange): void {
    this.#current = exchange;
    exchange.response.once("close", () => this.#next());
    this.options.answer(exchange);
  }

  #next(): void {
    const { socket, options } = this;
    this.#current = undefined;
    // A request that could not be answered must not be carried out.
    if (!socket.writable) return;
    const exchange = this.#queue.shift();
    if (exchange) {
      options.onQueued(-1);
      if (this.#queue.length === MAX_READ_AHEAD) socket.resume();
      this.#start(exchange);
    } else if (this.#refusal !== undefined) {
      socket.once("close", options.clock.after(LINGER_MS, () => socket.destroy())).end(this.#refusal);
    }
  }

  #pauseIfFull(): void {
    if (this.#queue.length > MAX_READ_AHEAD || (!this.#takesRequests && this.#queue.length > 0)) this.socket.pause();
  }
}
