// What a hub asks of a site, and what the site answers. Both travel as JSON on own channels, under one correlation id.
import * as v from "valibot";
import { collect, MIB, utf8 } from "../base/bytes/bytes.ts";
import { type ErrorCode, StowlineError } from "../base/errors.ts";
import type { OwnMessage } from "../messages/own/own_message.ts";
import { BOUNDED_NAME, boundedText } from "./untrusted.ts";

/** The most that a request or an answer holds. */
export const MAX_ACT_BYTES = MIB;
/** How much an audit entry says of a request's arguments. */
export const MAX_DETAIL_LENGTH = 1000;
/** How long the hub still takes an answer that nobody waits for, so that its audit log has the outcome. */
export const LATE_ANSWER_MS = 3_600_000;

/** The codes that keep their meaning at the hub. Any other failure of a site is `unavailable` there. */
const CODES: readonly ErrorCode[] = [
  "forbidden",
  "not_found",
  "invalid_request",
  "invalid_config",
  "conflict",
  "too_large",
];

/** A hub's request. */
export const ACT_REQUEST = v.object({
  /** Such as `inbox.retry`. */
  act: BOUNDED_NAME,
  /** Who asked, as the hub's audit log names them. */
  actor: BOUNDED_NAME,
  args: v.optional(v.unknown()),
  /** What both audit logs say of the arguments. */
  detail: v.optional(boundedText(MAX_DETAIL_LENGTH)),
});
export type ActRequest = v.InferOutput<typeof ACT_REQUEST>;

/** What to ask of a site, and how to read its answer. */
export interface ActQuestion<Result> extends Omit<ActRequest, "actor"> {
  /** Checks and bounds the result, which is the site's word. */
  readonly result: v.GenericSchema<unknown, Result>;
}

/** A site's answer. */
export const ACT_ANSWER = v.variant("ok", [
  v.object({ ok: v.literal(true), result: v.optional(v.unknown()) }),
  v.object({ ok: v.literal(false), code: v.fallback(v.picklist(CODES), "unavailable"), detail: boundedText(4000) }),
]);
export type ActAnswer = v.InferOutput<typeof ACT_ANSWER>;

/** A request's or an answer's bytes. Throws `too_large` beyond the bound. */
export function encodeAct(message: ActRequest | ActAnswer): Uint8Array {
  const bytes = utf8(JSON.stringify(message));
  if (bytes.length <= MAX_ACT_BYTES) return bytes;
  throw new StowlineError("too_large", "A request to a site, and its answer, can each hold 1 MiB. Ask for less.");
}

/** Reads a peer's request or answer. Throws `invalid_request`, without quoting it, if it is not one. */
export async function decodeAct<T>(schema: v.GenericSchema<unknown, T>, message: OwnMessage): Promise<T> {
  const bytes = message.size <= MAX_ACT_BYTES ? await collect(message.chunks()) : undefined;
  try {
    return v.parse(schema, JSON.parse(new TextDecoder().decode(bytes)));
  } catch {
    throw new StowlineError("invalid_request", "The message is not a request or an answer that this release can read.");
  }
}
