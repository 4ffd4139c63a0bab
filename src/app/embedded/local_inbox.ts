import { collect } from "../../base/bytes/bytes.ts";
import { replayedIdOf } from "../../base/message/replay.ts";
import { hasCode } from "../../base/errors.ts";
import type { ClaimedByConsumer, ConsumerContext, InboxCalls } from "../../client/consumer.ts";
import { pause } from "../../client/transport.ts";
import type { ClaimedMessage, Inbox } from "../../messages/inbox/inbox.ts";
import { expectsReply, type Requests } from "../../messages/requests/request.ts";
import { toPayload } from "./outgoing.ts";
import { asClientError } from "./program_calls.ts";

const RETRY_MS = 1000;

/** A node's inbox, for a consumer in the same process. */
export function localInbox(inbox: Inbox, requests: Requests): InboxCalls {
  return {
    async claim({ max, waitMs, leaseMs, channel, consumer }, context) {
      const request = {
        max,
        waitMs,
        leaseMs,
        channels: channel ? [channel] : undefined,
        consumer,
        signal: context.signal,
      };
      const claim = await patiently(() => inbox.claim(request), context);
      return claim.map((claimed) => ({
        receipt: claimed.receipt,
        isUnordered: claimed.isUnordered,
        replyWithinMs: expectsReply(claimed.heading) ? claimed.expiresInMs : undefined,
        message: toIncoming(claimed, inbox),
      }));
    },

    async settle(receipts, giveBack, context) {
      const settled = await patiently(() => giveBack ? inbox.nack(receipts, giveBack) : inbox.ack(receipts), context);
      return settled === receipts.length;
    },

    reply: (receipt, { payload, contentType = "" }) =>
      requests.reply(receipt, { payload: toPayload(payload), contentType }).catch((error) => {
        throw asClientError(error);
      }),

    extend: (receipts, leaseMs) => inbox.extend(receipts, leaseMs),
  };
}

/** Repeats a call while the store is full or locked, or the cluster is away, as the client does. */
async function patiently<T>(call: () => Promise<T>, { signal, onRetry }: ConsumerContext): Promise<T> {
  while (true) {
    try {
      return await call();
    } catch (error) {
      const isPassing = hasCode(error, "store_full", "locked", "unavailable", "timeout", "network");
      if (!isPassing || signal.aborted) throw asClientError(error);
      onRetry(asClientError(error));
      await pause(RETRY_MS, signal);
    }
  }
}

function toIncoming(claimed: ClaimedMessage, inbox: Inbox): ClaimedByConsumer {
  const { receipt, id, from, channel, sequence, attempt, size, payload, heading } = claimed;
  const { type, correlationId, contentType, metadata } = heading;
  async function* chunks(): AsyncGenerator<Uint8Array> {
    try {
      // A copy, since the node's own bytes may share their buffer with other messages.
      if (payload) yield new Uint8Array(payload);
      else for await (const chunk of (await inbox.payload(receipt)).chunks) yield new Uint8Array(chunk);
    } catch (error) {
      throw asClientError(error);
    }
  }
  const bytes = (): Promise<Uint8Array> => payload ? Promise.resolve(new Uint8Array(payload)) : collect(chunks());
  return {
    id,
    from,
    type,
    channel,
    sequence,
    correlationId,
    contentType,
    metadata: { ...metadata },
    attempt,
    ...replayedIdOf(heading) && { replayOf: replayedIdOf(heading) },
    size,
    expectsReply: expectsReply(heading),
    bytes,
    text: async () => new TextDecoder().decode(payload ?? await bytes()),
    stream: () => Promise.resolve(ReadableStream.from(chunks())),
  };
}
