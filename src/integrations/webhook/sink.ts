import { type IntegrationSetup, type Sink, type SinkResult, TAKEN } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { checkAuthorization, retryAfterMs, signingKeys, webhookHeaders } from "./headers.ts";
import { WebhookClient, type WebhookResponse } from "./client.ts";

const REASON_BYTES = 300;
const CREDENTIALS = "Check the settings secret and authorization.";

/** The 4xx answers that are about the set-up or the moment, and not about the message. */
const NOT_THE_MESSAGE: ReadonlyMap<number, string> = new Map([
  [401, CREDENTIALS],
  [403, CREDENTIALS],
  [404, "Check the setting url."],
  [408, "Check the link to it."],
  [429, "It asks for a slower pace."],
]);

export function create(setup: IntegrationSetup): Sink {
  const { values, host: { clock } } = setup;
  const endpoint = new Endpoint(setup);
  const client = new WebhookClient(endpoint, clock);
  const [secret, authorization] = [values.secret("secret"), values.secret("authorization")];
  const keys = secret === undefined ? [] : signingKeys(secret);
  const fixed: Record<string, string> = authorization ? { authorization: checkAuthorization(authorization) } : {};
  return {
    async deliver(message, signal): Promise<SinkResult> {
      const headers = { ...await webhookHeaders(message, keys, clock.wallMs()), ...fixed };
      return judge(await client.post(headers, message.chunks, signal), endpoint.label, clock.wallMs());
    },
    async test(signal): Promise<string> {
      (await endpoint.dial(signal)).destroy();
      const verified = endpoint.secure ? ", and its certificate is trusted" : "";
      return `${endpoint.label} takes connections${verified}. Requests will be ${secret ? "signed" : "unsigned"}.`;
    },
    close: () => client.close(),
  };
}

function judge({ status, retryAfter, body }: WebhookResponse, label: string, wallMs: number): SinkResult {
  if (status >= 200 && status < 300) return TAKEN;
  if (status >= 400 && status < 500 && !NOT_THE_MESSAGE.has(status)) {
    const words = new TextDecoder().decode(body.subarray(0, REASON_BYTES)).trim();
    return { kind: "refused", reason: `The webhook answered ${status}${words ? `: ${words}` : "."}` };
  }
  const advice = NOT_THE_MESSAGE.get(status) ??
    (status < 400 ? "Redirects are not followed: set url to the final address." : "Check its log.");
  const problem = `${label} answered ${status}. ${advice}`;
  return { kind: "later", problem, retryAfterMs: retryAfterMs(retryAfter, wallMs) };
}
