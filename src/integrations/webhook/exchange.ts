import type { ClientRequest, IncomingMessage } from "node:http";
import { concat, KIB } from "../../base/bytes/bytes.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import { StowlineError } from "../../base/errors.ts";
import type { Endpoint } from "../endpoint.ts";

const READ_BYTES = 64 * KIB;
const WRITE_BYTES = 64 * KIB;

/** A receiver's answer. */
export interface WebhookResponse {
  readonly status: number;
  readonly retryAfter: string | undefined;
  readonly contentType: string;
  /** Its beginning, unless `isWhole`. */
  readonly body: Uint8Array;
  readonly isWhole: boolean;
  /** False if the exchange ended before all of the request had gone out. */
  readonly sentWhole: boolean;
}

/** One request and its answer. The timeout is for silence, and not for a large message on a slow link. */
export class WebhookExchange {
  readonly #result = Promise.withResolvers<WebhookResponse>();
  readonly #answerParts: Uint8Array[] = [];
  #head: IncomingMessage | undefined;
  #cancelTimeout: Cancel | undefined;
  #sentWhole = false;
  #isWhole = false;
  #over = false;

  constructor(
    private readonly outgoing: ClientRequest,
    private readonly endpoint: Endpoint,
    private readonly clock: Clock,
    private readonly maxAnswerBytes: number = READ_BYTES,
  ) {}

  /** Sends the body, and resolves with the answer. Throws if no status came. */
  async run(body: AsyncIterable<Uint8Array> | Iterable<Uint8Array>, signal: AbortSignal): Promise<WebhookResponse> {
    const { outgoing } = this;
    const finish = (error?: unknown): void => this.#finish(error);
    const onAbort = (): void => finish(new StowlineError("network", "The request was cancelled."));
    signal.addEventListener("abort", onAbort);
    outgoing.on("error", finish).on("close", finish);
    outgoing.on("socket", () => this.#restartTimeout());
    const uploaded = this.#upload(body).catch(finish);
    outgoing.on("response", (head) => {
      this.#head = head.on("error", finish);
      // Reading a success to its end would let the connection go, and cut off the rest of the request.
      if (head.statusCode! < 300) uploaded.then(() => this.#read(head));
      else this.#read(head);
    });
    try {
      return await this.#result.promise;
    } finally {
      this.#cancelTimeout?.();
      signal.removeEventListener("abort", onAbort);
      if (!this.#head?.complete || !this.#sentWhole) outgoing.destroy();
    }
  }

  #read(head: IncomingMessage): void {
    let size = 0;
    head.on("end", () => {
      this.#isWhole = head.complete;
      this.#finish();
    }).on("data", (part: Uint8Array) => {
      this.#answerParts.push(part);
      size += part.length;
      if (size > this.maxAnswerBytes) this.#finish();
    });
  }

  async #upload(body: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<void> {
    for await (const chunk of body) {
      for (let at = 0; at < chunk.length; at += WRITE_BYTES) {
        if (this.#over) return;
        await this.#write(chunk.subarray(at, at + WRITE_BYTES));
        this.#restartTimeout();
      }
    }
    this.#sentWhole = true;
    this.outgoing.end();
  }

  /** Resolves when the system has the bytes. It waits for that and not for `drain`, which ends with the answer. */
  #write(bytes: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      this.outgoing.once("close", reject).write(bytes, (error) => {
        this.outgoing.off("close", reject);
        if (error || this.outgoing.socket?.destroyed) reject(error);
        else resolve();
      });
    });
  }

  #restartTimeout(): void {
    const { label, timeoutMs } = this.endpoint;
    this.#cancelTimeout?.();
    if (this.#over) return;
    this.#cancelTimeout = this.clock.after(timeoutMs, () => {
      const message = `${label} did not answer within ${timeoutMs} ms. Check it, or raise the timeout.`;
      this.#finish(new StowlineError("timeout", message));
    });
  }

  /** Once the status has come it stands, whatever happens to the rest of the answer. */
  #finish(error?: unknown): void {
    if (this.#over) return;
    this.#over = true;
    if (!this.#head) return this.#result.reject(error);
    this.#result.resolve({
      status: this.#head.statusCode!,
      retryAfter: this.#head.headers["retry-after"],
      contentType: this.#head.headers["content-type"] ?? "",
      body: concat(this.#answerParts),
      isWhole: this.#isWhole,
      sentWhole: this.#sentWhole,
    });
  }
}
