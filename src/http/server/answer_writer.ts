import { Buffer } from "node:buffer";
import { KIB } from "../../base/bytes/bytes.ts";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import type { Cancel } from "../../base/time/clock.ts";
import type { Exchange } from "./connection.ts";
import type { HttpDeps } from "./handler.ts";
import { type PlainResponse, toResponse } from "./responses.ts";

// A large answer is written in pieces, so that it shows whether its reader is still reading.
const PIECE_BYTES = 256 * KIB;
const MIN_DISCARD_MS = 5000;
const MAX_SILENCE_MS = 2000;

/** Writes the answer to one request on `node:http`, no faster than the client reads it. */
export class AnswerWriter {
  /** `isInTheWay` tells whether the answer holds memory that other requests need. */
  constructor(
    private readonly exchange: Exchange,
    private readonly deps: HttpDeps,
    private readonly isInTheWay: () => boolean,
  ) {}

  async writePlain(answer: PlainResponse): Promise<void> {
    const { status, headers, text } = answer;
    const { message, response } = this.exchange;
    if (text.length > PIECE_BYTES || !message.complete) return await this.write(toResponse(answer));
    response.writeHead(status, { ...headers, "content-length": Buffer.byteLength(text) }).end(text);
  }

  /** It stops reading the answer's body if the client goes. An empty chunk sends the headers on their way. */
  async write({ status, headers, body }: Response): Promise<void> {
    const { message, response } = this.exchange;
    const reader = body?.getReader();
    const stopReading = (): void => {
      reader?.cancel().catch(() => {});
    };
    if (response.destroyed) return stopReading();
    response.once("close", stopReading).writeHead(status, [...headers].flat());
    for (let next = await reader?.read(); next && !next.done; next = await reader!.read()) {
      await this.#writeChunk(next.value);
    }
    if (message.complete) response.end();
    else this.#endEarly();
  }

  async #writeChunk(chunk: Uint8Array): Promise<void> {
    const { response } = this.exchange;
    if (chunk.length === 0) response.flushHeaders();
    for (let start = 0; start < chunk.length && !response.destroyed; start += PIECE_BYTES) {
      if (!response.write(chunk.subarray(start, start + PIECE_BYTES))) await this.#drained();
    }
    noteBuffered(chunk.length);
  }

  /** A reader may stall for as long as it does no harm. */
  #drained(): Promise<void> {
    const { response } = this.exchange;
    if (response.destroyed) return Promise.resolve();
    return new Promise((resolve) => {
      const watch = (): Cancel =>
        this.deps.clock.after(this.deps.limits.body_timeout, () => {
          if (this.isInTheWay()) response.destroy();
          else cancel = watch();
        });
      let cancel = watch();
      const done = (): void => {
        cancel();
        response.off("drain", done).off("close", done);
        resolve();
      };
      response.on("drain", done).on("close", done);
    });
  }

  /**
   * Ends an answer whose request is still coming. Some clients read only after they have sent everything, and a reset
   * would cost them the answer. They get a while to finish, and not for ever.
   */
  #endEarly(): void {
    const { message, message: { socket }, response, body } = this.exchange;
    const { clock, limits } = this.deps;
    if (body.hasFailed) {
      response.end();
      return;
    }
    // Ending the answer closes such a connection, so that has to wait until the sender is done or silent.
    const isLast = !response.shouldKeepAlive;
    let cancelSilence: Cancel = () => {};
    const cancelDeadline = clock.after(Math.max(MIN_DISCARD_MS, limits.body_timeout), () => socket.destroy());
    const done = (): void => {
      cancelSilence();
      cancelDeadline();
      socket.off("close", done);
      if (isLast) response.end();
    };
    const onData = (): void => {
      cancelSilence();
      if (isLast) cancelSilence = clock.after(MAX_SILENCE_MS, done);
    };
    socket.once("close", done);
    message.once("end", done);
    body.discard(onData);
    onData();
    if (!isLast) response.end();
  }
}
