// What the delivery loop knows of storage. SQLite stands behind it; a bundle or a cluster can too.
import { MIB } from "../bytes/bytes.ts";
import type { Cancel } from "../time/clock.ts";
import type { GapExchange } from "./gap_report.ts";
import { countsUp, followsInLane, type Numbered } from "./message_id.ts";

/** The channel of a message that names none. */
export const DEFAULT_CHANNEL = "default";
/** The channel and the type of the events that a node reports about itself. */
export const AUDIT_EVENT = "stowline.audit";
/** Types, channels and metadata keys that start with this are the node's own. */
export const RESERVED_PREFIX = "stowline.";
/** What an agent calls its one peer. */
export const HUB = "hub";
/** A larger payload is a large message: it lives in the spool and travels in chunks. */
export const MAX_INLINE_BYTES = MIB;

/** A message on its way between two nodes. */
export interface Message extends Numbered {
  /** The time left to live. Absent for a message that never expires. */
  readonly ttlMs?: number;
  /**
   * Set if the process that made the id is still running, and is done with all of this lane below this sequence. Should
   * it send one of those again, it is a copy of that process, as from a snapshot, and the message may be a new one.
   */
  readonly liveFrom?: number;
  /** As `encodeContent` writes it. */
  readonly content: Uint8Array;
}

/** A message without its content. */
export type MessageLabel = Omit<Message, "content">;

/** True if two neighbours have one time to live and ids that count up, as the wire's feature "runs" needs. */
export function runsOn(earlier: MessageLabel, next: MessageLabel): boolean {
  return earlier.ttlMs === next.ttlMs && countsUp(earlier, next);
}

/** True if two neighbours can be stored, sent and answered as one run, though their ids need not count up. */
export function runsOnInLane(earlier: MessageLabel, next: MessageLabel): boolean {
  if (earlier.previous === undefined && next.previous === undefined) return runsOn(earlier, next);
  return earlier.ttlMs === next.ttlMs && earlier.liveFrom === next.liveFrom && followsInLane(earlier, next);
}

/** What a large payload is checked against. */
export interface PayloadDigest {
  readonly size: number;
  readonly sha256: Uint8Array;
}

/** A payload in the spool. */
export interface LargePayload extends PayloadDigest {
  /** Its bytes from `offset` on. Throws a `StoreError` of kind `decryption` or `not_found` if the stored payload is damaged. */
  read(offset?: number): AsyncIterable<Uint8Array>;
}

/** A message as it is read from the outbox. */
export interface Outgoing extends Message {
  /** 1 on the first send. */
  readonly attempt: number;
  readonly enqueuedAt: number;
  readonly large?: LargePayload;
}

/** A receiver's answer to one message. */
export type Verdict =
  | { readonly kind: "accepted" }
  /** Not the message's fault, so it uses no attempt. */
  | { readonly kind: "busy"; readonly reason: string; readonly retryAfterMs: number }
  | { readonly kind: "failed"; readonly reason: string }
  | { readonly kind: "rejected"; readonly reason: string };

export const ACCEPTED: Verdict = { kind: "accepted" };

/** How one send ended: with a verdict, with none, or with the sender finding the message unfit to send. */
export type Outcome =
  | Verdict
  | { readonly kind: "unanswered" }
  | { readonly kind: "too_large" | "damaged"; readonly reason: string };

/** What came of one message's send. */
export interface Settlement extends Numbered {
  readonly outcome: Outcome;
  /** When it was sent, by the calendar. Absent if it went in a bundle. */
  readonly sentAt?: number;
}

/** What an outbox holds for one peer. */
export interface Backlog {
  readonly waiting: number;
  readonly deadLetters: number;
  /** No message with a lower sequence will be sent again. */
  readonly heldFrom: number;
}

/** A channel that has messages to send. */
export interface WaitingChannel {
  readonly channel: string;
  /** Changes when messages were put back before those already read. */
  readonly replays: number;
  /** The sequence of its last waiting message, if that is known. */
  readonly last?: number;
}

/** The next messages of one lane. */
export interface OutgoingPage {
  /** In order. A large message comes alone. */
  readonly messages: readonly Outgoing[];
  /** Set when the next message may not be tried yet. */
  readonly waitMs?: number;
  /** True if the page ends because it is full, and more messages wait behind it. */
  readonly hasMore?: boolean;
  /** True if it came from memory, where those behind it will not stay for long. */
  readonly isFresh?: boolean;
}

/** The messages that wait for one peer. */
export interface OutboxReader {
  /** The channels that have messages, the most urgent first. */
  channels(): Promise<readonly WaitingChannel[]>;
  /** A page of a lane. It has at least one message if there is one, even if it is larger than `maxBytes`. */
  read(channel: string, afterSequence: number, maxMessages: number, maxBytes: number): Promise<OutgoingPage>;
  /** Records what came of sends. */
  settle(channel: string, settlements: readonly Settlement[]): Promise<void>;
  /** Says that `count` messages, none beyond `throughSequence`, await an answer. */
  noteInFlight(channel: string, count: number, throughSequence: number): void;
  backlog(): Promise<Backlog>;
  /** Calls the listener when there may be more to read. */
  watch(listener: () => void): Cancel;
}

/** A large payload on its way in. What was written outlives `suspend`, and the process. */
export interface Transfer {
  readonly offset: number;
  write(bytes: Uint8Array): Promise<void>;
  /** Verifies the hash and commits the message. */
  finish(): Promise<Verdict>;
  suspend(): Promise<void>;
}

/**
 * Where one peer's messages go. `after` is the id of the message that was sent just before on the channel and was not
 * answered yet: until that one is in, these are turned away as busy, which keeps the order under any loss or retry.
 */
export interface InboxWriter {
  /** One verdict a message, given only once it is on disk. Calls take effect in the order they were made. */
  accept(channel: string, after: string | undefined, messages: readonly Message[]): Promise<Verdict[]>;
  /** Starts or resumes a large message, unless the verdict is already known. It is sent alone, so has no `after`. */
  begin(
    channel: string,
    message: Message,
    digest: PayloadDigest,
  ): Promise<Transfer | Verdict>;
  /** Says that the peer holds nothing below this sequence, so older ids may be forgotten in time. */
  release(heldFrom: number): void;
  /** Absent where the store cannot tell that it has gone back in time. */
  readonly gaps?: GapExchange;
  /** Absent where the store has no own channels. */
  readonly features?: FeatureExchange;
}

/** What this node and one peer have told each other that they understand. */
export interface FeatureExchange {
  /** The reserved features that this node announces. */
  readonly understood: readonly string[];
  /** Whether the peer's last announcement named this feature. */
  peerUnderstands(feature: string): boolean;
  /** Stores what the peer has announced. */
  note(features: readonly string[]): Promise<void>;
}
