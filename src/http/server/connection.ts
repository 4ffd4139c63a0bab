import type { Buffer } from "node:buffer";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import { errnoOf } from "../../base/errors.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { ArrivingBody } from "./body_source.ts";
import { type ParseBytes, pieceEnd } from "./parser_input.ts";
import { lastAnswer } from "./raw_answers.ts";

// With more requests than this in line, the socket is not read.
const MAX_READ_AHEAD = 4;
// How long a sender gets to read the last answer.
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
  readonly parse: ParseBytes;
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
  /** The answer to bytes that are not HTTP, which follows the answers to the requests before them. */
  #refusal: string | undefined;

  constructor(private readonly socket: Socket, private readonly options: ConnectionOptions) {
    socket.on("data", (bytes: Buffer) => this.#read(bytes));
    // `node:http` calls this after the last answer.
    socket.destroySoon = () => this.#close("");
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
    if (!this.#takesRequests) return;
    if (exchange.isBeyondLimit) this.#takesRequests = false;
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

  get #isFull(): boolean {
    return this.#takesRequests && this.#queue.length > MAX_READ_AHEAD;
  }

  /** Parses until the line is full, and gives the rest back. What follows the last request is thrown away. */
  #read(bytes: Buffer): void {
    const { socket, options } = this;
    const text = bytes.toString("latin1");
    let start = 0;
    while (start < bytes.length && this.#takesRequests && !socket.destroyed) {
      if (this.#isFull) return socket.pause().unshift(bytes.subarray(start));
      const end = pieceEnd(text, start);
      options.parse(bytes.subarray(start, end));
      start = end;
    }
    if (!this.#takesRequests) noteBuffered(bytes.length);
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
    exchange.response.once("close", () => {
      // Other connections get their turn between two pipelined requests.
      if (this.#queue.length > 0) this.options.clock.soon(() => this.#next());
      else this.#next();
    });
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
    } else if (this.#refusal !== undefined) this.#close(this.#refusal);
  }

  /** Reads on for a while. To close with input unread would reset the connection, and drop the answers on their way. */
  #close(lastWords: string): void {
    const { socket, options } = this;
    this.#takesRequests = false;
    if (!socket.writable) return;
    socket.once("close", options.clock.after(LINGER_MS, () => socket.destroy()));
    // With TLS, an empty write never ends.
    if (lastWords) socket.write(lastWords);
    socket.end().resume();
  }

  #pauseIfFull(): void {
    if (this.#isFull) this.socket.pause();
  }
}
