import { Consumer } from "./consumer.ts";
import { isLarge, toLine, toUpload } from "./encoding.ts";
import { RetryingHttp } from "./transport.ts";
import type { CallOptions, ClientOptions, ConsumeOptions, Handler, OutgoingMessage, Receipt } from "./types.ts";

interface ReceiptJson {
  readonly message_id: string;
  readonly sequence: number;
}

/** Talks to one node's HTTP API. A call that fails rejects with a `ClientError`. */
export class Client {
  readonly #transport: RetryingHttp;

  constructor(options: ClientOptions) {
    this.#transport = new RetryingHttp(options);
  }

  /** Resolves once the message is on the node's disk, where retries put it only once. Await it to keep the order. */
  async send(message: OutgoingMessage, options: CallOptions = {}): Promise<Receipt> {
    if (!isLarge(message)) return (await this.sendBatch([message], options))[0]!;
    return toReceipt(await this.#transport.json<ReceiptJson>({ ...toUpload(message), signal: options.signal }));
  }

  /** Stores all the messages, in order and in one commit, or none. */
  async sendBatch(messages: readonly OutgoingMessage[], { signal }: CallOptions = {}): Promise<Receipt[]> {
    if (messages.length === 0) return [];
    const body = (await Promise.all(messages.map(toLine))).join("\n");
    const answer = await this.#transport.json<{ messages: ReceiptJson[] }>({
      path: "/v1/messages/batch",
      body,
      signal,
    });
    return answer.messages.map(toReceipt);
  }

  /**
   * Gives the inbox's messages to `handler`, one at a time and in order for each sender and channel, until the signal
   * aborts. It outlives the node's restarts, and rejects only if the node refuses it. A message whose acknowledgement is
   * lost comes again, so a handler should know a repeat by its `from` and `id`.
   */
  consume(handler: Handler, options: ConsumeOptions = {}): Promise<void> {
    return new Consumer(this.#transport, handler, options).run();
  }
}

function toReceipt({ message_id, sequence }: ReceiptJson): Receipt {
  return { id: message_id, sequence };
}
