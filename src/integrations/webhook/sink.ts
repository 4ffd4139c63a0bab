import { MIB } from "../../base/bytes/bytes.ts";
import type { IntegrationSetup, Sink, SinkBatching, SinkOutcome } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { batchBody, messageBody, type WebhookBody } from "./body.ts";
import { WebhookClient } from "./client.ts";
import { checkAuthorization, signingKeys, webhookHeaders } from "./headers.ts";

// With base64 and the other fields, a batch then mostly stays under the 1 MiB that nginx allows by default.
const MAX_BATCH_BYTES = MIB / 2;

/** Creates a webhook sink. */
export function create(setup: IntegrationSetup): Sink {
  const { values, host: { clock } } = setup;
  const endpoint = new Endpoint(setup);
  const client = new WebhookClient(endpoint, clock, values.number("concurrency"));
  const secret = values.secret("secret");
  const keys = secret === undefined ? [] : signingKeys(secret);
  const authorization = values.secret("authorization");
  const login: Record<string, string> = authorization ? { authorization: checkAuthorization(authorization) } : {};

  async function post(body: WebhookBody, signal: AbortSignal): Promise<SinkOutcome> {
    return await client.post({ ...await webhookHeaders(body, keys, clock.wallMs()), ...login }, body, signal);
  }

  const batch: SinkBatching | undefined = values.optional("batch") === undefined ? undefined : {
    maxMessages: values.number("batch"),
    maxBytes: MAX_BATCH_BYTES,
    deliver: (messages, signal) => post(batchBody(messages), signal),
  };
  return {
    awaitsReplies: true,
    batch,
    deliver: (message, signal) => post(messageBody(message), signal),
    isAnswering: (signal) => client.isAnswering(signal),
    async test(signal): Promise<string> {
      (await endpoint.dial(signal)).destroy();
      const verified = endpoint.secure ? ", and its certificate is trusted" : "";
      return `${endpoint.label} takes connections${verified}. Requests will be ${secret ? "signed" : "unsigned"}.`;
    },
    close: () => client.close(),
  };
}
