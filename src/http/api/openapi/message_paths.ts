import { DAY_MS } from "../../../base/text/units.ts";
import { OUTBOX_STATUSES } from "../../../messages/mailbox.ts";
import { DEFAULT_LEASE_MS, MAX_CLAIM } from "../../../messages/inbox/inbox.ts";
import {
  about,
  answer,
  asJson,
  BYTES,
  closedObject,
  COUNT,
  FLAG,
  listOf,
  object,
  oneWordOf,
  type OpenApiObject,
  operation,
  orNull,
  parameter,
  ref,
  TEXT,
} from "./parts.ts";
import { ADDRESSING } from "./schemas.ts";

const LINES: OpenApiObject = { "application/jsonl": { schema: ref("MessageLine") } };
const LEASE: OpenApiObject = { type: "integer", minimum: 1, maximum: DAY_MS, default: DEFAULT_LEASE_MS };

function settle(operationId: string, summary: string, fields: OpenApiObject = {}): OpenApiObject {
  return {
    post: operation(operationId, ["messages:receive"], {
      summary,
      body: asJson(closedObject({ receipts: listOf(TEXT) }, fields)),
      responses: { 200: answer("How many receipts were still good.", asJson(ref("Settled"))) },
    }),
  };
}

export const MESSAGE_PATHS: OpenApiObject = {
  "/v1/messages": {
    post: operation("sendMessage", ["messages:send"], {
      summary: "Put one message in the outbox",
      description:
        "The body is the payload. Each `Stowline-Meta-NAME` header becomes metadata, with NAME in lower case.",
      parameters: [
        parameter("query", "type", about("What kind of message it is."), true),
        ...Object.entries(ADDRESSING).map(([name, schema]) => parameter("query", name, schema)),
        parameter("header", "Idempotency-Key", about("Makes a repeat harmless. With another body, it gives 422.")),
      ],
      body: { ...BYTES, "*/*": {} },
      responses: {
        202: answer("It is on disk.", asJson(ref("Receipt"))),
        200: answer("It was stored before, under this idempotency key.", asJson(ref("Receipt"))),
      },
    }),
  },
  "/v1/messages/batch": {
    post: operation("sendBatch", ["messages:send"], {
      summary: "Put several messages in the outbox, all or none",
      body: LINES,
      responses: { 202: answer("They are on disk.", asJson(object({ messages: listOf(ref("Receipt")) }))) },
    }),
  },
  "/v1/messages/stream": {
    post: operation("streamMessages", ["messages:send"], {
      summary: "Send lines for as long as the request lasts",
      body: LINES,
      responses: {
        200: answer("A receipt a line, each after its fsync. A problem ends the stream; no later line is stored.", {
          "application/jsonl": { schema: { oneOf: [ref("Receipt"), ref("Problem")] } },
        }),
      },
    }),
  },
  "/v1/messages/{id}": {
    get: operation("getMessage", ["messages:send", "status:read"], {
      summary: "Find out what became of a message",
      parameters: [parameter("path", "id", TEXT)],
      responses: {
        200: answer(
          "Its state.",
          asJson(object({
            message_id: TEXT,
            status: oneWordOf(...OUTBOX_STATUSES),
            attempts: COUNT,
            reason: orNull(TEXT),
            sequence: COUNT,
            channel: TEXT,
          })),
        ),
      },
    }),
  },
  "/v1/inbox/claim": {
    post: operation("claim", ["messages:receive"], {
      summary: "Lease messages from the inbox",
      description: "While a message is leased, no later one of its sender and channel goes to another claim.",
      body: asJson(closedObject({}, {
        max: { type: "integer", minimum: 1, maximum: MAX_CLAIM, default: 100 },
        wait_ms: about("How long to wait if none is ready.", { ...COUNT, maximum: 3_600_000, default: 0 }),
        lease_ms: LEASE,
        channel: TEXT,
      })),
      responses: { 200: answer("The messages, in order; perhaps none.", asJson(ref("Claim"))) },
    }),
  },
  "/v1/inbox/ack": settle("ack", "Remove messages that have been handled"),
  "/v1/inbox/extend": settle("extend", "Renew leases", { lease_ms: LEASE }),
  "/v1/inbox/nack": settle("nack", "Give messages back", {
    retry_after_ms: about("Hold them this long, and count no attempt.", { ...COUNT, maximum: DAY_MS }),
    dead_letter: about("Make them dead letters now.", FLAG),
    reason: TEXT,
  }),
  "/v1/inbox/payload/{receipt}": {
    get: operation("getPayload", ["messages:receive"], {
      summary: "Read a claimed message's payload",
      parameters: [parameter("path", "receipt", TEXT)],
      responses: { 200: answer("The payload.", BYTES) },
    }),
  },
};
