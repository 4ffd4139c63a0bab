import { MAX_REPLY_BYTES, replyOf, type SinkOutcome } from "../contract.ts";
import type { WebhookResponse } from "./exchange.ts";
import { retryAfterMs } from "./headers.ts";

const DECODER = new TextDecoder();
const REASON_BYTES = 300;
const ANSWER_BYTES = 2000;
const CREDENTIALS = "Check the settings secret and authorization.";
const ADDRESS = "Check the setting url.";
const LOG = "Check its log.";

/** The answers that are about the set-up or the moment, whatever the message is, each with its next step. */
const OUTAGES: ReadonlyMap<number, string> = new Map([
  [401, CREDENTIALS],
  [402, "Check the account that it belongs to."],
  [405, `It takes no POST there. ${ADDRESS}`],
  [407, "A proxy on the way wants a login. Check the setting proxy."],
  [421, ADDRESS],
  [425, LOG],
  [426, "It wants another protocol, such as https. Check the setting url."],
  [429, "It asks for a slower pace."],
  [503, LOG],
  [511, "The network wants a login."],
]);

/** The 4xx answers that are mostly about the set-up or the moment, but that one message can draw as well. */
const DOUBTFUL: ReadonlyMap<number, string> = new Map([
  [403, CREDENTIALS],
  [404, ADDRESS],
  [408, "Check the link to it."],
  [410, ADDRESS],
  [423, LOG],
  [424, LOG],
]);

/** What an HTTP answer means for the messages of its request. */
export function outcomeOf(response: WebhookResponse, label: string, wallMs: number): SinkOutcome {
  const { status, retryAfter, body, sentWhole } = response;
  const answered = `${label} answered ${status}`;
  if (status >= 200 && status < 300) {
    if (sentWhole) return { kind: "taken", answer: `${status} ${startOf(body, ANSWER_BYTES)}`.trim() };
    return { kind: "failed", problem: `${answered}, but did not read all of the request. Have it read first.` };
  }
  const outage = status < 400 ? "Redirects are not followed: set url to the final address." : OUTAGES.get(status);
  const problem = `${answered}. ${outage ?? DOUBTFUL.get(status) ?? LOG}`;
  // Whatever the status, Retry-After says that the same request can work later.
  if (outage || retryAfter !== undefined) {
    return { kind: "later", problem, retryAfterMs: retryAfterMs(retryAfter, wallMs) };
  }
  const words = startOf(body, REASON_BYTES);
  const reason = `The webhook answered ${status}${words ? `: ${words}` : "."}`;
  if (status >= 500 || DOUBTFUL.has(status)) return { kind: "failed", problem, reason };
  return { kind: "refused", problem: `${answered}.`, reason };
}

/** For a request, every response but an outage's is final. Its sender hears of an error at once, and can ask again. */
export function withReply(outcome: SinkOutcome, { body, isWhole, contentType }: WebhookResponse): SinkOutcome {
  if (outcome.kind !== "taken") {
    const reason = "reason" in outcome && outcome.reason;
    return reason ? { kind: "taken", answer: reason, reply: { refusal: reason } } : outcome;
  }
  if (body.length > MAX_REPLY_BYTES) return { ...outcome, reply: replyOf(undefined, contentType) };
  const cutOff = { refusal: "The webhook took it, but its response was cut off." };
  return { ...outcome, reply: isWhole ? replyOf(body, contentType) : cutOff };
}

function startOf(body: Uint8Array, maxBytes: number): string {
  return DECODER.decode(body.subarray(0, maxBytes)).trim();
}
