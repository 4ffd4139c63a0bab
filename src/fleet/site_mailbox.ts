// `fleet inbox` and `fleet outbox`, at the hub.
import * as v from "valibot";
import type { Box } from "../health/problem.ts";
import type { DeadLetterCause, Mailbox } from "../messages/mailbox.ts";
import type { ActQuestion } from "../sites/act_messages.ts";
import {
  BOUNDED_COUNT as COUNT,
  BOUNDED_NAME as NAME,
  BOUNDED_TIME as TIME,
  boundedList,
  boundedRecord,
  boundedText,
} from "../sites/untrusted.ts";

/** The longest page that a site lists. */
export const MAX_LISTED_MESSAGES = 1000;

const TEXT = boundedText(32_768);
const MESSAGE = v.object({
  id: boundedText(512),
  sequence: COUNT,
  peer: NAME,
  channel: NAME,
  consumer: v.optional(NAME),
  copies: v.optional(boundedRecord(NAME, 1000)),
  status: NAME,
  attempts: COUNT,
  // A newer release may know more causes. They are only shown.
  cause: v.nullable(NAME as v.GenericSchema<DeadLetterCause>),
  reason: v.nullable(TEXT),
  size: COUNT,
  createdAt: TIME,
  updatedAt: v.optional(TIME),
  nextRetryAt: v.optional(TIME),
  heading: v.optional(
    v.object({ type: TEXT, correlationId: TEXT, contentType: TEXT, metadata: boundedRecord(TEXT, 1000) }),
  ),
});
const PAGE = v.object({ messages: boundedList(MESSAGE, MAX_LISTED_MESSAGES), next: v.optional(NAME) });
const PAYLOAD = v.pipe(v.string(), v.base64());

/** The part of a mailbox that removes nothing, which a site can let its hub use. */
export type OperatedMailbox<Status extends string> = Pick<Mailbox<Status>, "list" | "find" | "reveal" | "retry">;

/** Asks one site, and returns its checked result. */
export type SiteAsker = <Result>(question: ActQuestion<Result>) => Promise<Result>;

/** One of a site's mailboxes, as its hub reaches it. Who asks is known to `ask`. */
export function siteMailbox(box: Box, ask: SiteAsker): OperatedMailbox<string> {
  const call = <Result>(verb: string, args: object, result: v.GenericSchema<unknown, Result>): Promise<Result> =>
    ask({ act: `${box}.${verb}`, args, detail: argumentsText(args), result });
  return {
    list: (filter, limit, cursor) => call("list", { ...filter, limit, cursor }, PAGE),
    find: (id, _peer, consumer) => call("show", { id, consumer }, MESSAGE),
    reveal: async (id) => ReadableStream.from([Uint8Array.fromBase64(await call("reveal", { id }, PAYLOAD))]),
    retry: (selection) => call("retry", selection, COUNT),
  };
}

/** For the audit logs, such as `status=dead_letter limit=100`. */
function argumentsText(args: object): string {
  return Object.entries(args).flatMap(([key, value]) => {
    if (value === undefined) return [];
    return typeof value === "object" && value && !Array.isArray(value) ? argumentsText(value) : `${key}=${value}`;
  }).filter(Boolean).join(" ");
}
