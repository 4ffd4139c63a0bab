// What a send may say. The send paths take their keys from here, and check the values by hand, for speed.
import * as v from "valibot";
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { about, BASE64, named, TEXT } from "../../base/shapes.ts";

const TTL_MEANING = "It becomes a dead letter if it is not delivered in this time, such as 90s, 12h or 7d.";

/** The parameters of a single send. */
export const SEND_QUERY = v.strictObject({
  type: about("What kind of message it is.", TEXT),
  channel: v.optional(about("Order holds within a channel.", TEXT), DEFAULT_CHANNEL),
  to: v.optional(about("On a hub only: the agent that should get it.", TEXT)),
  to_group: v.optional(about("In place of `to`: a group, each of whose agents should get it.", TEXT)),
  ttl: v.optional(about(TTL_MEANING, TEXT)),
  correlation_id: v.optional(about("Passed on to the consumer.", TEXT)),
  confirm: v.optional(about("Learn whether the far consumer takes it: see `outcome` in its state.", v.boolean())),
});

/** The headers of a single send. */
export const SEND_HEADERS = v.object({
  "Idempotency-Key": v.optional(about("Makes a repeat harmless. With another body, it gives 422.", TEXT)),
});

/** The fields in a line of a batch or a stream. */
export const LINE_FIELDS = v.strictObject({
  ...SEND_QUERY.entries,
  ttl: v.optional(about(TTL_MEANING, v.union([TEXT, v.number()]))),
  payload: v.optional(about("A string is stored as UTF-8, and any other value as its JSON.", v.unknown())),
  payload_base64: v.optional(BASE64),
  metadata: v.optional(v.record(v.string(), TEXT)),
  idempotency_key: v.optional(TEXT),
  content_type: v.optional(TEXT),
});

/** `LINE_FIELDS`, as the API's description shows them. */
export const MESSAGE_LINE = named(
  "MessageLine",
  about("One line of JSON Lines, with either payload or payload_base64.", LINE_FIELDS),
);
