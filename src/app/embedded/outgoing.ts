import { pooled, pooledUtf8 } from "../../base/bytes/pool.ts";
import { StowlineError } from "../../base/errors.ts";
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { atMessage, readEach, readMessage } from "../../client/arguments.ts";
import type { OutgoingMessage, Receipt } from "../../client/types.ts";
import { ttlOf } from "../../http/api/message_input.ts";
import { addressOf } from "../../messages/outbox/addressing.ts";
import { checkMessage } from "../../messages/outbox/check_message.ts";
import type { NewMessage, SendReceipt } from "../../messages/outbox/outbox.ts";
import { RefusedMessageError } from "../../messages/outbox/refused_message.ts";
import type { Services } from "../services.ts";
import { PROGRAM } from "./program_calls.ts";

/** A program's messages as the outbox takes them. The signal ends the reading of a Blob. */
export function toNewMessages(
  services: Services,
  batch: readonly OutgoingMessage[],
  signal?: AbortSignal,
): NewMessage[] {
  return readEach(batch, (given) => {
    const message = toNewMessage(services, given, signal);
    // The outbox checks it too, but does not say which of several it refuses.
    if (batch.length > 1) checkMessage(message, services.config.limits);
    return message;
  });
}

function toNewMessage({ config, peers }: Services, given: OutgoingMessage, signal?: AbortSignal): NewMessage {
  const message = readMessage(given);
  const { type = "", correlationId = "", contentType = "", metadata = {}, payload, idempotencyKey } = message;
  const channel = message.channel || DEFAULT_CHANNEL;
  const { peer, group } = addressOf(config.role, peers, message, channel);
  return {
    peer,
    group,
    channel,
    heading: { type, correlationId, contentType, metadata: withoutUndefined(metadata) },
    ttlMs: ttlOf(message.ttl),
    idempotencyKey,
    confirm: message.confirm,
    payload: toPayload(payload, signal),
  };
}

/** Stores a program's messages, all or none. */
export async function sendAll(
  services: Services,
  messages: readonly OutgoingMessage[],
  signal: AbortSignal | undefined,
): Promise<Receipt[]> {
  signal?.throwIfAborted();
  if (messages.length === 0) return [];
  checkBatchSize(services, messages.length);
  const batch = toNewMessages(services, messages, signal);
  const receipts = await services.outbox.send(PROGRAM, batch).catch((error) => {
    throw error instanceof RefusedMessageError ? atMessage(batch.indexOf(error.refused), batch.length, error) : error;
  });
  return receipts.map(toProgramReceipt);
}

/** Throws if one commit may not have so many messages. */
export function checkBatchSize({ config: { limits } }: Services, count: number): void {
  if (count <= limits.max_batch_messages) return;
  const advice = "(limits.max_batch_messages). Send smaller batches.";
  throw new StowlineError("too_large", `A batch has at most ${limits.max_batch_messages} messages ${advice}`);
}

/** The part of a receipt that the client gives too. */
export function toProgramReceipt({ id, sequence, members }: SendReceipt): Receipt {
  return members ? { id, sequence, messages: members } : { id, sequence };
}

/** A program's payload as the outbox takes it. */
export function toPayload(payload: OutgoingMessage["payload"], signal?: AbortSignal): NewMessage["payload"] {
  if (typeof payload === "string") return pooledUtf8(payload);
  if (payload instanceof Blob) return { chunks: chunksOf(payload, signal), size: payload.size };
  // The outbox may read it later, and the program may use its buffer again at once.
  const copy = pooled(payload.length);
  copy.set(payload);
  return copy;
}

function withoutUndefined(metadata: Readonly<Record<string, string>>): Record<string, string> {
  return Object.fromEntries(Object.entries(metadata).filter(([, value]) => value !== undefined));
}

async function* chunksOf(blob: Blob, signal: AbortSignal | undefined): AsyncGenerator<Uint8Array> {
  for await (const chunk of blob.stream()) {
    signal?.throwIfAborted();
    yield chunk;
  }
}
