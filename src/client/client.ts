import { bytesIfFound, ifFound } from "./answers.ts";
import { type CheckedMessage, KnownFields, readEach, readMessage, readRequest } from "./arguments.ts";
import { Consumer } from "./consumer.ts";
import {
  isLarge,
  type MemberJson,
  type ReceiptJson,
  toLine,
  toReceipt,
  toReply,
  toRequestCall,
  toUpload,
  withId,
} from "./encoding.ts";
import type { HistoryCalls } from "./history_types.ts";
import { HttpHistory } from "./http_history.ts";
import { httpInbox } from "./http_inbox.ts";
import { HttpNamespace, pathSegment } from "./http_namespace.ts";
import { SendStream } from "./send_stream.ts";
import { RetryingHttp } from "./transport.ts";
import type {
  CallOptions,
  ClientOptions,
  ConsumeOptions,
  GroupState,
  Handler,
  MessageState,
  Messaging,
  Namespace,
  NodeStatus,
  OutgoingMessage,
  OutgoingRequest,
  Receipt,
  Reply,
} from "./types.ts";

const OPTIONS = new KnownFields<ClientOptions>("the client's options", ["url", "token", "retryForMs", "timeoutMs"]);
const CALL_OPTIONS = new KnownFields<CallOptions>("a call's options", ["signal"]);

type GroupJson = Omit<GroupState, "messages"> & {
  messages: (MemberJson & Omit<GroupState["messages"][number], "id">)[];
};

type StateJson = ReceiptJson & Omit<MessageState, "id"> & { outcome_reason?: string | null };

/** Talks to one node's HTTP API. A call that fails rejects with a `ClientError`. */
export class Client implements Messaging {
  readonly #transport: RetryingHttp;

  /** The node's key-value store. */
  readonly kv: { namespace(name: string): Namespace } = {
    namespace: (name) => new HttpNamespace(this.#transport, name),
  };

  /** The messages that the node's channels keep. */
  readonly history: HistoryCalls;

  /** The node's secrets. `get` gives undefined if there is none for the provider. Each read is audited. */
  readonly credentials: { get(provider: string, options?: CallOptions): Promise<Uint8Array | undefined> } = {
    get: async (provider, { signal } = {}) =>
      await bytesIfFound(this.#transport, { path: `/v1/credentials/${pathSegment("provider", provider)}`, signal }),
  };

  constructor(options: ClientOptions) {
    this.#transport = new RetryingHttp(OPTIONS.read(options));
    this.history = new HttpHistory(this.#transport);
  }

  /** Resolves once the message is on the node's disk, where retries put it only once. Await it to keep the order. */
  async send(message: OutgoingMessage, options: CallOptions = {}): Promise<Receipt> {
    const checked = readMessage(message);
    const { signal } = CALL_OPTIONS.read(options);
    if (!isLarge(checked)) return (await this.#sendLines([checked], signal))[0]!;
    return toReceipt(await this.#transport.json<ReceiptJson>({ ...toUpload(checked), signal }));
  }

  /** Stores all the messages, in order and in one commit, or none. */
  async sendBatch(messages: readonly OutgoingMessage[], options: CallOptions = {}): Promise<Receipt[]> {
    if (messages.length === 0) return [];
    return await this.#sendLines(readEach(messages, readMessage), CALL_OPTIONS.read(options).signal);
  }

  /**
   * Sends messages as they come, over one connection, and yields a receipt for each, in order. Nothing is sent until
   * the result is iterated. The first message that is refused ends it, and no later one is stored.
   */
  stream(
    messages: Iterable<OutgoingMessage> | AsyncIterable<OutgoingMessage>,
    options: CallOptions = {},
  ): AsyncIterable<Receipt> {
    return new SendStream(this.#transport).run(messages, CALL_OPTIONS.read(options).signal);
  }

  /** Sends a request once, and waits for its reply. Without one, the error's code is `timeout`, `refused` or `no_reply`. */
  async request(request: OutgoingRequest, options: CallOptions = {}): Promise<Reply> {
    const { message, timeout } = readRequest(request);
    const call = { ...toRequestCall(message, timeout), signal: CALL_OPTIONS.read(options).signal };
    return await this.#transport.call(call, async (response) => {
      const header = (name: string): string => response.headers.get(name) ?? "";
      return toReply(
        header("stowline-message-id"),
        header("content-type"),
        new Uint8Array(await response.arrayBuffer()),
      );
    });
  }

  /**
   * Gives the inbox's messages to `handler`, one at a time and in order for each sender and channel, until the signal
   * aborts. It outlives the node's restarts, and rejects only if the node refuses it. A message whose acknowledgement is
   * lost comes again, so a handler should know a repeat by its `from` and `id`.
   */
  async consume(handler: Handler, options: ConsumeOptions = {}): Promise<void> {
    await new Consumer(httpInbox(this.#transport), handler, options).run();
  }

  /** What became of a message. Undefined if the node no longer knows it, or never did. */
  async messageState(id: string, { signal }: CallOptions = {}): Promise<MessageState | undefined> {
    const path = `/v1/messages/${pathSegment("message id", id)}`;
    const state = await ifFound(this.#transport.json<StateJson>({ path, signal }));
    if (!state) return undefined;
    const { message_id, outcome_reason, ...rest } = state;
    return { id: message_id, ...rest, ...rest.outcome && { outcomeReason: outcome_reason } };
  }

  /** Who has a message that was sent to a group, by the id of any member's. Undefined if the node knows no such send. */
  async groupState(id: string, { signal }: CallOptions = {}): Promise<GroupState | undefined> {
    const path = `/v1/messages/${pathSegment("message id", id)}/group`;
    const send = await ifFound(this.#transport.json<GroupJson>({ path, signal }));
    return send && { group: send.group, channel: send.channel, messages: send.messages.map(withId) };
  }

  /** The link, the backlog and what needs attention, for the channels that the token may use. */
  status({ signal }: CallOptions = {}): Promise<NodeStatus> {
    return this.#transport.json({ path: "/v1/status", signal });
  }

  async #sendLines(messages: readonly CheckedMessage[], signal: AbortSignal | undefined): Promise<Receipt[]> {
    const body = (await Promise.all(messages.map(toLine))).join("\n");
    const call = { path: "/v1/messages/batch", body, signal };
    return (await this.#transport.json<{ messages: ReceiptJson[] }>(call)).messages.map(toReceipt);
  }
}
