// The features "batch" and "runs": many messages, or their answers, in one frame.
import type { MessageInitShape } from "@bufbuild/protobuf";
import { ACCEPTED, type Message, runsOn, type Verdict } from "../../base/message/delivery.ts";
import { idInSeries, seriesOf } from "../../base/message/message_id.ts";
import { fromAck, fromUint64, toAck } from "./envelopes.ts";
import type { RangeAck } from "../delivery/in_flight.ts";
import type { AckBatch, AckBatchSchema, MessageBatch, MessageBatchSchema } from "./tunnel_pb.ts";

const MAX_SPAN = 1024;
// Not protobuf, so that a message whose content is missing is rejected and not stored empty.
const MISSING = Uint8Array.of(0xff);

export type Answered = Omit<Message, "content">;

/** What travels under one id. For a peer without "runs" that is one message. */
export function groupsOf<T extends Answered>(messages: readonly T[], withRuns: boolean): T[][] {
  const groups: T[][] = [];
  let group: T[] = [];
  for (const message of messages) {
    const joins = withRuns && group.length > 0 && group.length < MAX_SPAN && runsOn(group.at(-1)!, message);
    if (joins) group.push(message);
    else groups.push(group = [message]);
  }
  return groups;
}

export function toBatch(
  channel: string,
  after: string | undefined,
  groups: readonly (readonly Message[])[],
): MessageInitShape<typeof MessageBatchSchema> {
  const firsts = groups.map((group) => group[0]!);
  const contents: Uint8Array[] = [];
  for (const group of groups) for (const { content } of group) contents.push(content);
  return {
    channel,
    after,
    messageIds: firsts.map(({ id }) => id),
    sequences: firsts.map(({ sequence }) => BigInt(sequence)),
    contents,
    ttlsMs: firsts.some(({ ttlMs }) => ttlMs !== undefined) ? firsts.map(({ ttlMs = 0 }) => BigInt(ttlMs)) : [],
    spans: spansOf(groups),
  };
}

/** Throws at a run that cannot be counted out, since its messages could not even be rejected by their ids. */
export function fromBatch({ messageIds, sequences, contents, ttlsMs, spans }: MessageBatch): Message[] {
  const messages: Message[] = [];
  messageIds.forEach((id, index) => {
    const [first, span, ttlMs] = [
      fromUint64(sequences[index]),
      spans[index] || 1,
      fromUint64(ttlsMs[index]) || undefined,
    ];
    if (span === 1) {
      return void messages.push({
        id,
        sequence: first,
        series: undefined,
        ttlMs,
        content: contents[messages.length] ?? MISSING,
      });
    }
    const series = seriesOf({ id, sequence: first });
    if (series === undefined || idInSeries(series, first + span - 1).length !== id.length) {
      throw new Error("A run's id does not end in its sequence.");
    }
    if (messages.length + span > contents.length) throw new Error("A run is longer than its batch.");
    for (let sequence = first; sequence < first + span; sequence++) {
      messages.push({ id: idInSeries(series, sequence), sequence, series, ttlMs, content: contents[messages.length]! });
    }
  });
  return messages;
}

export function toAckBatch(
  messages: readonly Answered[],
  verdicts: readonly Verdict[],
  withRuns: boolean,
): MessageInitShape<typeof AckBatchSchema> {
  const accepted = groupsOf(messages.filter((_, index) => verdicts[index]!.kind === "accepted"), withRuns);
  const others: ReturnType<typeof toAck>[] = [];
  verdicts.forEach((verdict, index) => verdict.kind === "accepted" || others.push(toAck(messages[index]!.id, verdict)));
  return { acceptedIds: accepted.map((group) => group[0]!.id), acceptedSpans: spansOf(accepted), others };
}

export function fromAckBatch({ acceptedIds, acceptedSpans, others }: AckBatch): RangeAck[] {
  return [
    ...acceptedIds.map((id, index) => ({ id, span: Math.min(acceptedSpans[index] || 1, MAX_SPAN), outcome: ACCEPTED })),
    ...others.map((ack) => ({ id: ack.messageId, span: 1, outcome: fromAck(ack) })),
  ];
}

function spansOf(groups: readonly (readonly unknown[])[]): number[] {
  return groups.some(({ length }) => length > 1) ? groups.map(({ length }) => length) : [];
}
