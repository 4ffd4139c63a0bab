import { Agent, type ClientRequest, request } from "node:http";
import type { Duplex } from "node:stream";
import type { Clock } from "../../base/time/clock.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { VERSION } from "../../base/version.ts";
import { MAX_REPLY_BYTES, type SinkOutcome } from "../contract.ts";
import type { Endpoint } from "../endpoint.ts";
import type { WebhookBody } from "./body.ts";
import { WebhookExchange } from "./exchange.ts";
import { outcomeOf, withReply } from "./outcome.ts";

/** HTTP/1.1 over the endpoint's own connections, which are kept for the next request. It follows no redirect. */
export class WebhookClient {
  readonly #agent: Agent;
  readonly #closed = new AbortController();

  constructor(private readonly endpoint: Endpoint, private readonly clock: Clock, maxIdleSockets: number) {
    this.#agent = new Agent({ keepAlive: true, maxFreeSockets: maxIdleSockets });
    this.#agent.createConnection = (_options, created?: (error: Error | null, socket: Duplex) => void): undefined => {
      endpoint.dial(this.#closed.signal).then(
        (socket) => created!(null, socket.setNoDelay(true)),
        (error) => created!(error, null!),
      );
    };
  }

  /** Sends one request, and says how it ended. Throws if there is no connection. */
  async post(headers: Readonly<Record<string, string>>, body: WebhookBody, signal: AbortSignal): Promise<SinkOutcome> {
    const { endpoint, endpoint: { label }, clock } = this;
    for (let tries = 1;; tries++) {
      signal.throwIfAborted();
      const outgoing = this.#open("POST", { ...body.headers, ...headers, "content-length": String(body.size) });
      try {
        const exchange = new WebhookExchange(
          outgoing,
          endpoint,
          clock,
          body.expectsReply ? MAX_REPLY_BYTES : undefined,
        );
        const response = await exchange.run(body.chunks(), signal);
        const outcome = outcomeOf(response, label, clock.wallMs());
        return body.expectsReply ? withReply(outcome, response) : outcome;
      } catch (cause) {
        if (cause instanceof StowlineError) {
          if (cause.code === "timeout" && outgoing.socket) return { kind: "unanswered", problem: cause.message };
          throw cause;
        }
        if (outgoing.reusedSocket && tries === 1) {
          // A server may close a kept connection just as it is used again. The others are as old, so they go too.
          this.#closeIdle();
          continue;
        }
        const errno = errnoOf(cause) ?? "closed";
        const problem = `${label} gave no HTTP answer (${errno}). Check the url, and its log.`;
        // The parser's codes mean that the far side does not speak HTTP, which no message can cause.
        return { kind: errno.startsWith("HPE_") ? "later" : "unanswered", problem };
      }
    }
  }

  /** True if a request without a message gets an answer, whatever its status. */
  async isAnswering(signal: AbortSignal): Promise<boolean> {
    const exchange = new WebhookExchange(this.#open("OPTIONS", {}), this.endpoint, this.clock);
    return await exchange.run([], signal).then(() => true, () => false);
  }

  close(): void {
    this.#closed.abort();
    this.#agent.destroy();
  }

  #open(method: string, headers: Readonly<Record<string, string>>): ClientRequest {
    const { pathname, search, host } = this.endpoint.url;
    return request({
      agent: this.#agent,
      method,
      path: pathname + search,
      headers: { ...headers, host, "user-agent": `stowline/${VERSION}` },
    });
  }

  #closeIdle(): void {
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
  }
}
