import {
  about,
  BASE64,
  closedObject,
  COUNT,
  FLAG,
  listOf,
  object,
  oneWordOf,
  type OpenApiObject,
  orNull,
  ref,
  TEXT,
} from "./parts.ts";

const TIME = orNull({ type: "string", format: "date-time" });
const AGE = about("The age of the oldest message that waits.", orNull({ type: "number" }));
const METADATA: OpenApiObject = { type: "object", additionalProperties: TEXT };

/** What says where a message goes: parameters for one message, and fields in a line of JSON. */
export const ADDRESSING: Readonly<Record<string, OpenApiObject>> = {
  channel: about("Order holds within a channel.", { type: "string", default: "default" }),
  to: about("On a hub only: the agent that should get it."),
  ttl: about("It becomes a dead letter if it is not delivered in this time, such as 90s, 12h or 7d."),
  correlation_id: about("Passed on to the consumer."),
};

const LINK: OpenApiObject = {
  since: about("When `connected` last changed.", TIME),
  last_contact: TIME,
  address: orNull(TEXT),
  version: orNull(TEXT),
  backlog: orNull(COUNT),
  dead_letters: orNull(COUNT),
  clock_skew_ms: orNull({ type: "number" }),
  conflict: about("Set while two machines use one identity.", orNull(TEXT)),
  certificate_expires_at: TIME,
};
const CONNECTION: OpenApiObject = { connected: FLAG, last_error: orNull(TEXT) };

const STATUS = object({
  role: oneWordOf("hub", "agent"),
  id: orNull(TEXT),
  version: TEXT,
  running: FLAG,
  tunnel: about("On a hub, `connected` says that at least one agent is.", object(CONNECTION, LINK)),
  outbox: object({ pending: COUNT, in_flight: COUNT, retryable: COUNT, dead_letter: COUNT }),
  inbox: object({ ready: COUNT, leased: COUNT, dead_letter: COUNT }),
  channels: listOf(object({
    channel: TEXT,
    outbox: object({ waiting: COUNT, dead_letter: COUNT, dropped: COUNT, oldest_ms: AGE }),
    inbox: object({ waiting: COUNT, dead_letter: COUNT, oldest_ms: AGE }),
  })),
  integrations: listOf(object({
    name: TEXT,
    type: TEXT,
    state: oneWordOf("running", "failing", "disabled", "stopped"),
    last_error: orNull(TEXT),
    messages: COUNT,
    left_out: about("Input that was dropped or turned away, by cause.", {
      type: "object",
      additionalProperties: COUNT,
    }),
  })),
  storage: object({ used_bytes: COUNT, spool_bytes: COUNT, max_bytes: COUNT, free_bytes: COUNT }),
  problems: listOf(object({
    kind: about("A word that never changes, such as link_down."),
    severity: oneWordOf("fault", "notice"),
    about: object({}, { box: oneWordOf("outbox", "inbox"), peer: TEXT, channel: TEXT, integration: TEXT }),
    cause: TEXT,
    next_step: TEXT,
  })),
  warnings: about("The problems as plain text.", listOf(TEXT)),
}, {
  agents: about("On a hub.", listOf(object({ peer_id: TEXT, enabled: FLAG, waiting: COUNT, ...CONNECTION, ...LINK }))),
});

export const SCHEMAS: OpenApiObject = {
  Problem: object({
    title: TEXT,
    status: COUNT,
    code: about("Stable, such as invalid_request, forbidden, idempotency_conflict or store_full."),
    detail: about("What failed and what to try, for a person."),
  }),
  Receipt: object({ message_id: TEXT, sequence: COUNT }),
  MessageLine: about(
    "One line of JSON Lines, with either payload or payload_base64.",
    closedObject({ type: TEXT }, {
      ...ADDRESSING,
      ttl: { ...ADDRESSING.ttl, type: ["string", "number"] },
      payload: { description: "A string is stored as UTF-8, and any other value as its JSON." },
      payload_base64: BASE64,
      content_type: TEXT,
      metadata: METADATA,
      idempotency_key: TEXT,
    }),
  ),
  ClaimedMessage: object({
    receipt: about("Acknowledges, extends or gives back this claim."),
    message_id: TEXT,
    from: TEXT,
    type: TEXT,
    channel: TEXT,
    sequence: COUNT,
    correlation_id: TEXT,
    content_type: TEXT,
    metadata: METADATA,
    attempt: about("1 unless consumers have failed on it before.", COUNT),
    size: COUNT,
  }, {
    payload_base64: BASE64,
    payload_url: about("In place of payload_base64 for a large message: a path on this API."),
  }),
  Claim: object({ messages: listOf(ref("ClaimedMessage")) }),
  Settled: object({ settled: COUNT, stale: about("Receipts whose message was settled or claimed again.", COUNT) }),
  Entry: object({ key: about("Null if it is not UTF-8.", orNull(TEXT)), key_base64: BASE64, value_base64: BASE64 }),
  Status: STATUS,
};
