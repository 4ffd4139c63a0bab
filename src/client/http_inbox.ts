import { bytesOfBase64 } from "./arguments.ts";
import type { ClaimedByConsumer, InboxCalls } from "./consumer.ts";
import { toBody } from "./encoding.ts";
import type { RetryingHttp } from "./transport.ts";
import type { IncomingMessage } from "./types.ts";

/** One message of a claim's answer. A large payload has a URL in place of its bytes. */
interface ClaimedJson
  extends Pick<IncomingMessage, "from" | "type" | "channel" | "sequence" | "metadata" | "attempt" | "size"> {
  readonly receipt: string;
  readonly message_id: string;
  readonly correlation_id: string;
  readonly content_type: string;
  readonly replay_of?: string;
  readonly unordered?: true;
  readonly expects_reply?: boolean;
  readonly reply_within_ms?: number;
  readonly payload_base64?: string;
  readonly payload_url?: string;
}

/** A node's inbox, through its HTTP API. */
export function httpInbox(transport: RetryingHttp): InboxCalls {
  return {
    async claim({ max, waitMs, leaseMs, channel, consumer }, { signal, onRetry }) {
      const { messages } = await transport.json<{ messages: ClaimedJson[] }>({
        path: "/v1/inbox/claim",
        body: JSON.stringify({ max, wait_ms: waitMs, lease_ms: leaseMs, channel, consumer }),
        slowMs: waitMs,
        retryForMs: Infinity,
        signal,
        onRetry,
      });
      return messages.map((claimed) => ({
        receipt: claimed.receipt,
        isUnordered: claimed.unordered,
        replyWithinMs: claimed.reply_within_ms,
        message: fromClaimed(claimed, transport),
      }));
    },

    async settle(receipts, giveBack, { signal, onRetry }) {
      const { reason, deadLetter, retryAfterMs } = giveBack ?? {};
      const { stale } = await transport.json<{ stale: number }>({
        path: giveBack ? "/v1/inbox/nack" : "/v1/inbox/ack",
        body: JSON.stringify({ receipts, reason, dead_letter: deadLetter, retry_after_ms: retryAfterMs }),
        retryForMs: Infinity,
        lastTry: signal,
        onRetry,
      });
      return stale === 0;
    },

    async reply(receipt, reply) {
      const path = `/v1/inbox/reply?receipt=${encodeURIComponent(receipt)}`;
      return (await transport.json<{ stale: number }>({ path, ...toBody(reply), slowMs: Infinity })).stale === 0;
    },

    extend(receipts, leaseMs, signal) {
      const body = JSON.stringify({ receipts, lease_ms: leaseMs });
      return transport.json({ path: "/v1/inbox/extend", body, retryForMs: 0, signal });
    },
  };
}

/** The message that a handler gets. A large payload is fetched each time that it is read. */
function fromClaimed(claimed: ClaimedJson, transport: RetryingHttp): ClaimedByConsumer {
  const { message_id: id, from, type, channel, sequence, metadata, attempt, size, payload_url: path } = claimed;
  const read = <T>(use: (response: Response) => Promise<T>): Promise<T> =>
    path === undefined
      ? use(new Response(bytesOfBase64(claimed.payload_base64!)))
      : transport.call({ path, slowMs: Infinity }, use);
  const bytes = (): Promise<Uint8Array> => read(async (response) => new Uint8Array(await response.arrayBuffer()));
  return {
    id,
    from,
    type,
    channel,
    sequence,
    correlationId: claimed.correlation_id,
    contentType: claimed.content_type,
    metadata,
    attempt,
    ...claimed.replay_of && { replayOf: claimed.replay_of },
    size,
    expectsReply: claimed.expects_reply ?? false,
    bytes,
    text: async () => new TextDecoder().decode(await bytes()),
    stream: () => read((response) => Promise.resolve(response.body!)),
  };
}
