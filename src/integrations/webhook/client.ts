import { Agent, type ClientRequest, type IncomingMessage, request } from "node:http";
import type { Duplex } from "node:stream";
import { concat } from "../../base/bytes/bytes.ts";
import type { Clock } from "../../base/time/clock.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import type { Endpoint } from "../endpoint.ts";

const MAX_ANSWER_BYTES = 64 * 1024;
const WRITE_BYTES = 64 * 1024;
const MAX_IDLE_SOCKETS = 4;

export interface WebhookResponse {
  readonly status: number;
  readonly retryAfter: string | undefined;
  /** Its beginning. */
  readonly body: Uint8Array;
}

/** HTTP/1.1 over the endpoint's own connections, which are kept for the next request. It follows no redirect. */
export class WebhookClient {
  readonly #agent = new Agent({ keepAlive: true, maxFreeSockets: MAX_IDLE_SOCKETS });
  readonly #closed = new AbortController();

  constructor(private readonly endpoint: Endpoint, private readonly clock: Clock) {
    this.#agent.createConnection = (_options, created?: (error: Error | null, socket: Duplex) => void): undefined => {
      endpoint.dial(this.#closed.signal).then((socket) => created!(null, socket), (error) => created!(error, null!));
    };
  }

  async post(
    headers: Readonly<Record<string, string>>,
    body: () => AsyncIterable<Uint8Array>,
    signal: AbortSignal,
  ): Promise<WebhookResponse> {
    const { url, label } = this.endpoint;
    for (let tries = 0;; tries++) {
      signal.throwIfAborted();
      const path = url.pathname + url.search;
      const outgoing = request({ agent: this.#agent, method: "POST", path, headers: { ...headers, host: url.host } });
      try {
        return await this.#exchange(outgoing, body(), signal);
      } catch (cause) {
        if (cause instanceof StowlineError) throw cause;
        // A server may close a kept connection just as it is used again.
        if (outgoing.reusedSocket && tries < MAX_IDLE_SOCKETS) continue;
        const problem = errnoOf(cause) ?? "closed";
        throw new StowlineError("network", `${label} gave no HTTP answer (${problem}). Check the url, and its log.`);
      }
    }
  }

  close(): void {
    this.#closed.abort();
    this.#agent.destroy();
  }

  async #exchange(
    outgoing: ClientRequest,
    body: AsyncIterable<Uint8Array>,
    signal: AbortSignal,
  ): Promise<WebhookResponse> {
    const { label, timeoutMs } = this.endpoint;
    const { promise: answered, resolve, reject } = Promise.withResolvers<WebhookResponse>();
    let head: IncomingMessage | undefined;
    const parts: Uint8Array[] = [];
    // Once the status has come it stands, whatever happens to the rest of the answer.
    const finish = (error?: unknown): void =>
      head
        ? resolve({ status: head.statusCode!, retryAfter: head.headers["retry-after"], body: concat(parts) })
        : reject(error);
    let [cancelTimeout, over] = [(): void => {}, false];
    const restartTimeout = (): void => {
      cancelTimeout();
      if (over) return;
      const message = `${label} did not answer within ${timeoutMs} ms. Check it, or raise the timeout.`;
      cancelTimeout = this.clock.after(timeoutMs, () => finish(new StowlineError("timeout", message)));
    };
    const onAbort = (): void => finish(new StowlineError("network", "The request was cancelled."));
    signal.addEventListener("abort", onAbort);

    outgoing.on("error", finish).on("close", finish).on("socket", restartTimeout).on("response", (response) => {
      let size = 0;
      head = response.on("error", finish).on("end", finish).on("data", (part: Uint8Array) => {
        parts.push(part);
        if ((size += part.length) > MAX_ANSWER_BYTES) finish();
      });
    });
    const upload = async (): Promise<void> => {
      for await (const chunk of body) {
        for (let at = 0; at < chunk.length && !over; at += WRITE_BYTES) {
          if (outgoing.write(chunk.subarray(at, at + WRITE_BYTES))) continue;
          await new Promise<void>((drained) => {
            const done = (): void => void (outgoing.off("drain", done).off("close", done), drained());
            outgoing.on("drain", done).on("close", done);
          });
          restartTimeout();
        }
        if (over) return;
      }
      outgoing.end();
    };
    upload().catch(finish);
    try {
      return await answered;
    } finally {
      over = true;
      cancelTimeout();
      signal.removeEventListener("abort", onAbort);
      if (!head?.complete || !outgoing.writableEnded) outgoing.destroy();
    }
  }
}
