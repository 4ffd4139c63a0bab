// A request is a message whose sender waits for a reply. Its marks say how to answer it, and for how long.
import { StowlineError } from "../../base/errors.ts";
import type { Heading } from "../../base/message/content.ts";
import type { AckNote } from "../inbox/inbox.ts";
import type { NewMessage } from "../outbox/outbox.ts";
import type { NewReply } from "./reply.ts";

export const DEFAULT_TIMEOUT_MS = 30_000;
export const MAX_TIMEOUT_MS = 3_600_000;

/** A message to be sent as a request. Its timeout is also its time to live. */
export interface NewRequest extends Pick<NewMessage, "peer" | "channel" | "heading" | "payload"> {
  readonly timeoutMs: number;
}

/** A reply at the node that asked. Its payload can be read once, and disposing of it frees its room. */
export interface ReceivedReply extends Disposable {
  readonly kind: "reply";
  readonly contentType: string;
  readonly size: number;
  readonly chunks: AsyncIterable<Uint8Array>;
}

/** How a request ended without a reply. `no_reply` means that its consumer took it, and said nothing. */
export interface FailedRequest {
  readonly kind: "timeout" | "refused" | "no_reply";
  /** It may quote the message, so it is never logged. */
  readonly reason: string;
}

/** How a request ended, with the id of its message. */
export type RequestResult = (ReceivedReply | FailedRequest) & { readonly id: string };

/** Asks peers, and answers what they ask. */
export interface Requests {
  /** Sends a request and waits for its end. If the signal aborts, it takes the request back, and throws the reason. */
  ask(sender: string, request: NewRequest, signal?: AbortSignal): Promise<RequestResult>;
  /**
   * Answers a claimed request and acks it. False if the request has expired, or if the receipt is no longer good or is
   * for none of `channels`.
   */
  reply(receipt: string, reply: NewReply, channels?: readonly string[], note?: AckNote): Promise<boolean>;
  /** How many of this process's requests have ended in each way. */
  readonly counts: Readonly<Record<RequestResult["kind"], number>>;
}

/** Whether a message is a request. */
export function expectsReply({ marks }: Heading): boolean {
  return marks?.request !== undefined;
}

/** The marks of a request. Its reply names the token. */
export function requestMarks(token: string, timeoutMs: number): Heading["marks"] {
  return { request: token, timeout_ms: String(timeoutMs) };
}

/** What a reply needs from the marks of its request. */
export function readRequestMarks({ marks }: Heading): { token: string; timeoutMs: number } {
  const timeoutMs = Math.min(Number.parseInt(marks?.timeout_ms ?? ""), MAX_TIMEOUT_MS);
  return { token: (marks?.request ?? "").slice(0, 64), timeoutMs: timeoutMs > 0 ? timeoutMs : DEFAULT_TIMEOUT_MS };
}

/** The error that a request without a reply ends in. */
export function requestError({ kind, reason }: FailedRequest): StowlineError {
  return new StowlineError(kind, kind === "refused" ? `The request was refused. ${reason}` : reason);
}

/** Why a hub on NATS refuses a request or a reply. */
export const NO_REQUESTS_ON_NATS = "A cluster on NATS has no requests, because it cannot store a reply in one step " +
  "with an ack. Run the hubs on PostgreSQL, or use a single hub.";

const notOnNats = (): Promise<never> => Promise.reject(new StowlineError("invalid_request", NO_REQUESTS_ON_NATS));

/** What a hub on NATS has in place of requests. */
export const NO_REQUESTS: Requests = {
  ask: notOnNats,
  reply: notOnNats,
  counts: { reply: 0, timeout: 0, refused: 0, no_reply: 0 },
};
