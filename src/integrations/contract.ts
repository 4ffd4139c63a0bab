// The small interface between a node and its integrations.
import { MIB } from "../base/bytes/bytes.ts";
import type { Clock, Random } from "../base/time/clock.ts";
import type { Log } from "../base/log.ts";
import { formatSize } from "../base/text/units.ts";
import type { ClaimedMessage, Inbox } from "../messages/inbox/inbox.ts";
import type { Integration } from "../integration_settings/integration.ts";
import type { IntegrationNotes } from "../integration_settings/integration_notes.ts";
import type { MessageAddress } from "../messages/outbox/addressing.ts";
import type { NewMessage, Outbox } from "../messages/outbox/outbox.ts";
import type { NewReply } from "../messages/requests/reply.ts";
import type { RequestResult, Requests } from "../messages/requests/request.ts";
import type { Vault } from "../vault/vault.ts";
import type { SiteLimits } from "./limits/site_limits.ts";
import type { SettingValues } from "./settings/values.ts";

/** All that integrations get of a node. */
export interface IntegrationHost {
  readonly outbox: Pick<Outbox, "send">;
  readonly inbox: Inbox;
  readonly requests: Pick<Requests, "ask" | "reply">;
  readonly vault: Pick<Vault, "get">;
  readonly notes: Pick<IntegrationNotes, "get" | "put">;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  /** What its peers call this node. */
  readonly nodeName: string;
  environment(name: string): string | undefined;
  integrations(): readonly Integration[];
  /** What an integration from the hub may reach, as things are now. */
  siteLimits(): SiteLimits;
  /** In a cluster: the channels that sinks on the other hubs name. */
  channelsNamedElsewhere?(): readonly string[];
  receiverOf(to: string | undefined, channel: string): string;
  groupAddressOf(receivers: { readonly to?: string; readonly toGroup: string }, channel: string): MessageAddress;
}

/** What a source or sink is created from. */
export interface IntegrationSetup {
  readonly name: string;
  readonly values: SettingValues;
  readonly host: IntegrationHost;
  /** Set for an integration from the hub. Whatever opens a folder or a socket for it has to keep to them. */
  readonly limits?: SiteLimits;
  /**
   * Counts input that is dropped or turned away, for `status` and the metrics. `cause` is a fixed word in snake case,
   * such as `too_large`, and never text from outside. `store` counts `repeat` by itself.
   */
  leaveOut(cause: string, count?: number): void;
}

/** A message as a source found it. Its route and type come from the integration's settings. */
export interface SourceMessage {
  readonly payload: NewMessage["payload"];
  readonly contentType?: string;
  readonly correlationId?: string;
  readonly metadata?: Readonly<Record<string, string>>;
  /** Messages with one key are stored once. It has to cover the payload. */
  readonly key?: string;
}

/** What a running source stores its messages through, and reports to. */
export interface SourceContext {
  readonly signal: AbortSignal;
  /** Stores all or none in one commit, and resolves after it. While it fails, the integration shows as failing. */
  store(messages: readonly SourceMessage[]): Promise<void>;
  /** Like `store`, but tries again until it works or `signal` aborts. `too_large` is thrown at once. */
  storePatiently(messages: readonly SourceMessage[], signal: AbortSignal): Promise<void>;
  /** Sends a message as a request, and waits for its end. Its `key` does not count. */
  ask(message: SourceMessage, timeoutMs: number): Promise<RequestResult>;
  /** Says that the source is listening, watching or subscribed. */
  ready(): void;
  /** Shows a problem that does not stop the source, or with undefined takes it back. */
  trouble(problem: string | undefined): void;
}

/** A message of the inbox, as a sink gets it. */
export interface SinkMessage extends Omit<ClaimedMessage, "payload"> {
  /** Reads the payload, from its start at each call. */
  chunks(): AsyncIterable<Uint8Array>;
}

/** How a delivery ended. A `problem` is logged, so it holds none of the far side's words. A `reason` is sealed. */
export type SinkOutcome =
  | {
    /** The far side has all of it. */
    readonly kind: "taken";
    /** What it said, in short, for the history. It is sealed. */
    readonly answer?: string;
    /** For a request: what its sender gets. */
    readonly reply?: NewReply<Uint8Array>;
    /** Runs once the inbox has let the message go. */
    readonly afterAck?: () => Promise<void>;
  }
  /** An outage, which no message can cause: no connection, a refused login, "busy". It never makes a dead letter. */
  | { readonly kind: "later"; readonly problem: string; readonly retryAfterMs?: number }
  /** The far side blames the message, in the words of `reason`. A dead letter, unless it refuses everything. */
  | { readonly kind: "refused"; readonly reason: string; readonly problem?: string }
  /** The far side reports an error of its own, which this message may have caused, such as HTTP's 500. */
  | {
    readonly kind: "failed";
    readonly problem: string;
    readonly reason?: string;
    readonly retryAfterMs?: number;
    /** The far side has kept a copy all the same, and gets another with each try. */
    readonly isKept?: boolean;
  }
  /** The message went out, and then came silence or a hang-up. The far side may have it. */
  | { readonly kind: "unanswered"; readonly problem: string }
  /** The sink itself sees that the message can never be sent. A dead letter at once. */
  | { readonly kind: "unfit"; readonly reason: string };

/** What a sink says of a message. */
export type SinkResult =
  | SinkOutcome
  /**
   * The far side has it, but may still refuse it. The lane's next messages may follow, and this one stays in the inbox
   * until `outcome` resolves, which it must do within a bounded time, and at once when the delivery's signal aborts.
   */
  | { readonly kind: "provisional"; readonly outcome: Promise<SinkOutcome> };

/** The largest reply that a sink reads. */
export const MAX_REPLY_BYTES = 8 * MIB;

/** A far side's answer as the reply to a request. `bytes` is undefined if there were too many. */
export function replyOf(bytes: Uint8Array | undefined, contentType: string): NewReply<Uint8Array> {
  if (bytes) return { payload: bytes, contentType };
  return { refusal: `The far side took it, but its answer is larger than ${formatSize(MAX_REPLY_BYTES)}.` };
}

/** The plain success. */
export const TAKEN: SinkOutcome = { kind: "taken" };

interface Testable {
  /** Checks what it can without moving a message, and says what it found. `live`: the node runs it now. */
  test(signal: AbortSignal, live: boolean): Promise<string>;
}

/** Brings messages from outside into the outbox. */
export interface Source extends Testable {
  /** Takes messages in until the signal aborts. If it throws, it is set up and run again after a pause. */
  run(context: SourceContext): Promise<void>;
}

/** Hands messages of the inbox to something outside. */
export interface Sink extends Testable {
  /** Throws if the sink cannot work at all. */
  open?(): Promise<void>;
  /** Hands one message on. Called for several lanes at once, and for one lane in order. A throw means `later`. */
  deliver(message: SinkMessage, signal: AbortSignal): Promise<SinkResult>;
  /** True if it waits for the reply to a request. The signal of that delivery then aborts when the request times out. */
  readonly awaitsReplies?: boolean;
  /** If it is there, it gets every delivery in place of `deliver`. */
  readonly batch?: SinkBatching;
  /** Asked before an unanswered message is given up. False if the far side answers nothing at all, which is an outage. */
  isAnswering?(signal: AbortSignal): Promise<boolean>;
  close?(): void;
}

/** How a sink delivers several messages of one lane at once. */
export interface SinkBatching {
  readonly maxMessages: number;
  /** The most bytes of payload in one delivery. A larger message goes alone. */
  readonly maxBytes: number;
  /** The far side takes all of the messages or none. */
  deliver(messages: readonly SinkMessage[], signal: AbortSignal): Promise<SinkOutcome>;
}

/** What a type of integration creates. */
export type SourceOrSink = Source | Sink;
