// The client's public types. They stand alone, so that a change inside the node cannot reach a user's program.

/** Where a node is, and how patient to be with it. */
export interface ClientOptions {
  /** The node's API, such as `http://127.0.0.1:7400`. */
  readonly url: string;
  /** From `stowline peer add NAME --scope …`. */
  readonly token: string;
  /** How long to go on trying while the node is away, busy or full. The default is 60,000, and 0 tries once. */
  readonly retryForMs?: number;
  /** How long one try may take, unless it carries a large payload. The default is 30,000. */
  readonly timeoutMs?: number;
}

/** What any one call can be given. */
export interface CallOptions {
  /** Ends the call, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

/** A message to send. Only `type` and `payload` are required. A field that is nearly one of these is refused. */
export interface OutgoingMessage {
  /** What kind of message it is, such as `lab.result`. */
  readonly type: string;
  /** A string is sent as UTF-8. A Blob is streamed, so it can be a large file. */
  readonly payload: string | Uint8Array | Blob;
  /** Order holds within a channel. */
  readonly channel?: string;
  /** On a hub only: the agent that should get it. */
  readonly to?: string;
  /** In place of `to`: a group, each of whose agents should get it. */
  readonly toGroup?: string;
  /** It becomes a dead letter if it is not delivered in this time. */
  readonly ttlMs?: number;
  /** In place of `ttlMs`: a duration such as `12h`, or a number of seconds. */
  readonly ttl?: string | number;
  readonly correlationId?: string;
  readonly contentType?: string;
  readonly metadata?: Readonly<Record<string, string>>;
  /** The default is random, which covers this call's retries. Give your own to cover a restart of your program. */
  readonly idempotencyKey?: string;
  /** Learn whether the far consumer or sink takes it, as `outcome` in its `messageState`. */
  readonly confirm?: boolean;
  /** The HTTP API's spellings of the same fields. */
  readonly to_group?: string;
  readonly correlation_id?: string;
  readonly content_type?: string;
  readonly idempotency_key?: string;
}

/** A message whose sender waits for a reply. */
export interface OutgoingRequest
  extends Pick<OutgoingMessage, "type" | "payload" | "channel" | "to" | "correlationId" | "contentType" | "metadata"> {
  /** How long to wait, up to an hour. The request then expires. The default is 30,000. */
  readonly timeoutMs?: number;
  /** In place of `timeoutMs`: a duration such as `5s`, or a number of seconds. */
  readonly timeout?: string | number;
}

/** What the far consumer or sink answered to a request. */
export interface Reply {
  /** The id of the request. */
  readonly id: string;
  readonly contentType: string;
  readonly payload: Uint8Array;
  bytes(): Promise<Uint8Array>;
  text(): Promise<string>;
}

/** Proof that a message is on the node's disk. */
export interface Receipt {
  readonly id: string;
  readonly sequence: number;
  /** With `toGroup`: each member's message. `id` and `sequence` are those of the first. */
  readonly messages?: readonly MemberMessage[];
}

/** One member's message, of a send to a group. */
export interface MemberMessage {
  readonly to: string;
  readonly id: string;
  readonly sequence: number;
}

/** Who has a message that was sent to a group, and who does not. */
export interface GroupState {
  readonly group: string;
  readonly channel: string;
  /** A message is `gone` if it was purged or dropped, or if the node has forgotten it. */
  readonly messages: readonly (MemberMessage & {
    readonly status: MessageState["status"] | "gone";
    readonly reason: string | null;
  })[];
}

/** A message from the inbox. Its payload can be read, more than once, until the handler returns. */
export interface IncomingMessage {
  readonly id: string;
  readonly from: string;
  readonly type: string;
  readonly channel: string;
  readonly sequence: number;
  readonly correlationId: string;
  readonly contentType: string;
  readonly metadata: Readonly<Record<string, string>>;
  /** 1 unless a consumer has failed on it before. */
  readonly attempt: number;
  /** Set on a replay: the id of the message that it repeats. */
  readonly replayOf?: string;
  /** Of the payload, in bytes. */
  readonly size: number;
  bytes(): Promise<Uint8Array>;
  text(): Promise<string>;
  /** For a payload that should not be held in memory. */
  stream(): Promise<ReadableStream<Uint8Array>>;
  /** True for a request, whose sender waits for `reply`. */
  readonly expectsReply: boolean;
  /** Answers a request, and acknowledges it. False if it has expired, or is another consumer's by now. */
  reply(payload: OutgoingMessage["payload"], options?: { readonly contentType?: string }): Promise<boolean>;
}

/**
 * Handles one message. Returning acknowledges the message. Throwing has it tried again, unless what is thrown is a
 * `DeadLetter`.
 */
export type Handler = (message: IncomingMessage) => unknown;

/** What `consume` takes messages from, and how it treats failures. */
export interface ConsumeOptions {
  /** Ends the loop, once the message in hand is settled. */
  readonly signal?: AbortSignal;
  /** The default is every channel that the token may use. */
  readonly channel?: string;
  /** Whose copies to take. Without it, nothing is taken from a channel that has consumers. */
  readonly consumer?: string;
  /** How long messages stay claimed after this program dies. The default is 30,000. */
  readonly leaseMs?: number;
  /** The pause after a message's first failure, which doubles up to 64 times this. The default is 1,000. */
  readonly retryDelayMs?: number;
  /** Hears of each failure that the loop outlives: the handler's, with its message, and the connection's. */
  readonly onError?: (error: unknown, message?: IncomingMessage) => void;
}

/** What became of a message that this node took in. */
export interface MessageState extends Omit<Receipt, "messages"> {
  readonly channel: string;
  /** `acked` means that the receiving node has it. */
  readonly status: "pending" | "in_flight" | "retryable" | "dead_letter" | "acked";
  readonly attempts: number;
  /** Why it was last turned away. */
  readonly reason: string | null;
  /** Only with `confirm`: what the far consumer or sink did. `unconfirmed` means that the far node cannot tell. */
  readonly outcome?: "waiting" | "consumed" | "refused" | "unconfirmed";
  /** Why it is `refused` or `unconfirmed`. */
  readonly outcomeReason?: string | null;
}

/** The main fields of what `stowline status --json` prints. The others are there too. */
export interface NodeStatus {
  readonly role: "hub" | "agent";
  readonly id: string | null;
  readonly version: string;
  readonly running: boolean;
  readonly tunnel: { readonly connected: boolean; readonly last_error: string | null };
  readonly outbox: Readonly<Record<"pending" | "in_flight" | "retryable" | "dead_letter", number>>;
  readonly inbox: Readonly<Record<"ready" | "leased" | "dead_letter", number>>;
  readonly channels: readonly {
    readonly channel: string;
    readonly outbox: { readonly waiting: number; readonly dead_letter: number; readonly oldest_ms: number | null };
    readonly inbox: { readonly waiting: number; readonly dead_letter: number; readonly oldest_ms: number | null };
    readonly consumers?: readonly {
      readonly consumer: string;
      readonly waiting: number;
      readonly dead_letter: number;
      readonly oldest_ms: number | null;
    }[];
  }[];
  readonly storage: Readonly<Record<"used_bytes" | "spool_bytes" | "max_bytes", number>> & {
    /** Null on PostgreSQL without a quota. */
    readonly free_bytes: number | null;
  };
  readonly problems: readonly {
    readonly kind: string;
    readonly severity: "fault" | "notice";
    readonly cause: string;
    readonly next_step: string;
  }[];
  readonly warnings: readonly string[];
}

/** The calls that the client and an embedded node both have. One that fails rejects with a `ClientError`. */
export interface Messaging {
  /** Resolves once the message is on the node's disk. Await it to keep the order. */
  send(message: OutgoingMessage, options?: CallOptions): Promise<Receipt>;
  /** Stores all the messages, in order and in one commit, or none. */
  sendBatch(messages: readonly OutgoingMessage[], options?: CallOptions): Promise<Receipt[]>;
  /** Sends a request once, and waits for its reply. Without one, the error's code is `timeout`, `refused` or `no_reply`. */
  request(request: OutgoingRequest, options?: CallOptions): Promise<Reply>;
  /** Gives the inbox's messages to `handler`, one at a time and in order for each sender and channel. */
  consume(handler: Handler, options?: ConsumeOptions): Promise<void>;
  /** What became of a message. Undefined if the node no longer knows it, or never did. */
  messageState(id: string, options?: CallOptions): Promise<MessageState | undefined>;
  /** Who has a message that was sent to a group, by the id of any member's. Undefined if the node knows no such send. */
  groupState(id: string, options?: CallOptions): Promise<GroupState | undefined>;
  status(options?: CallOptions): Promise<NodeStatus>;
  readonly kv: { namespace(name: string): Namespace };
}

/** A key, a value or a secret. A string stands for its UTF-8. */
export type KeyOrValue = string | Uint8Array;

/** Which entries of a namespace to go through. */
export interface KeyRange {
  readonly prefix?: KeyOrValue;
  /** From the last key to the first. */
  readonly reverse?: boolean;
  /** At most this many. 0 or absent is unlimited. */
  readonly limit?: number;
}

/** A key with its value. */
export interface NamespaceEntry {
  readonly key: Uint8Array;
  readonly value: Uint8Array;
}

/** One namespace of the node's key-value store. Values are sealed on disk, and keys are not. */
export interface Namespace {
  /** Undefined if there is no such key. */
  get(key: KeyOrValue): Promise<Uint8Array | undefined>;
  /** Resolves once the value is on disk. */
  put(key: KeyOrValue, value: KeyOrValue): Promise<void>;
  /** Resolves once the key is gone, also if it was never there. */
  delete(key: KeyOrValue): Promise<void>;
  /** The entries, in the byte order of their keys. They are read as they are needed. */
  iterate(range?: KeyRange): AsyncIterable<NamespaceEntry>;
}
