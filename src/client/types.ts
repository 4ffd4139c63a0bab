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

/** A message to send. Only `type` and `payload` are required. */
export interface OutgoingMessage {
  /** What kind of message it is, such as `lab.result`. */
  readonly type: string;
  /** A string is sent as UTF-8. A Blob is streamed, so it can be a large file. */
  readonly payload: string | Uint8Array | Blob;
  /** Order holds within a channel. */
  readonly channel?: string;
  /** On a hub only: the agent that should get it. */
  readonly to?: string;
  /** It becomes a dead letter if it is not delivered in this time. */
  readonly ttlMs?: number;
  readonly correlationId?: string;
  readonly contentType?: string;
  readonly metadata?: Readonly<Record<string, string>>;
  /** The default is random, which covers this call's retries. Give your own to cover a restart of your program. */
  readonly idempotencyKey?: string;
}

/** Proof that a message is on the node's disk. */
export interface Receipt {
  readonly id: string;
  readonly sequence: number;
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
  /** Of the payload, in bytes. */
  readonly size: number;
  bytes(): Promise<Uint8Array>;
  text(): Promise<string>;
  /** For a payload that should not be held in memory. */
  stream(): Promise<ReadableStream<Uint8Array>>;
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
  /** How long messages stay claimed after this program dies. The default is 30,000. */
  readonly leaseMs?: number;
  /** The pause after a message's first failure, which doubles up to 64 times this. The default is 1,000. */
  readonly retryDelayMs?: number;
  /** Hears of each failure that the loop outlives: the handler's, with its message, and the connection's. */
  readonly onError?: (error: unknown, message?: IncomingMessage) => void;
}
