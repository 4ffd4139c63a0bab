// The features "batch", "runs" and "lanes": many messages, or their answers, in one frame.
import type { MessageInitShape } from "@bufbuild/protobuf";
import {
  ACCEPTED,
  type Message,
  type MessageLabel,
  type Outcome,
  runsOn,
  runsOnInLane,
  type Verdict,
} from "../../base/message/delivery.ts";
import {
  epochOf,
  hasStamp,
  idInSeries,
  MAX_SEQUENCE,
  sequenceOf,
  seriesOf,
  seriesWithStamp,
  stampOf,
} from "../../base/message/message_id.ts";
import { fromAck, toAck } from "./envelopes.ts";
import { fromChain, toChain } from "./lanes.ts";
import { fromUint64 } from "./numbers.ts";
import {
  type AckBatch,
  AckBatchSchema,
  type MessageBatch,
  MessageBatchSchema,
  type ShortAck,
  ShortAckSchema,
} from "./tunnel_pb.ts";

const MAX_SPAN = 1024;
const MAX_STEP = 2 ** 32 - 1;
// Not protobuf, so that a message whose content is missing is rejected and not stored empty.
const MISSING = Uint8Array.of(0xff);

/** What may travel under one id: one message, a run whose ids count up, or any neighbours in a lane. */
export type Grouping = "none" | "runs" | "lanes";

/** The answer to the `span` messages from this id on, in the run that they were sent in. */
export interface RangeAck {
  readonly id: string;
  readonly span: number;
  readonly outcome: Outcome;
}

/** Splits a lane's messages into what travels under one id. */
export function groupsOf<T extends MessageLabel>(messages: readonly T[], grouping: Grouping): T[][] {
  const groups: T[][] = [];
  let group: T[] = [];
  for (const message of messages) {
    const last = group[group.length - 1];
    if (last && group.length < MAX_SPAN && mayJoin(last, message, grouping)) {
      group.push(message);
    } else {
      group = [message];
      groups.push(group);
    }
  }
  return groups;
}

/** The batch that carries these groups, which `groupsOf` made with the same grouping. */
export function toBatch(
  channel: string,
  after: string | undefined,
  groups: readonly (readonly Message[])[],
  grouping: Grouping,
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
    ...grouping === "lanes" && { chains: firsts.map(toChain), ...stepsOf(groups) },
  };
}

/** A batch's messages. Throws at a run that cannot be counted out, since they could not even be rejected by their ids. */
export function fromBatch(batch: MessageBatch): Message[] {
  const { messageIds, sequences, contents, ttlsMs, spans, steps, stamps, chains } = batch;
  const messages: Message[] = [];
  let stepIndex = 0;
  messageIds.forEach((id, index) => {
    const span = spans[index] || 1;
    const ttlMs = fromUint64(ttlsMs[index]) || undefined;
    const { previous: beforeRun, liveFrom } = fromChain(chains[index]);
    let previous = beforeRun;
    let sequence = fromUint64(sequences[index]);
    let series = span === 1 && previous === undefined ? undefined : seriesOf({ id, sequence });
    messages.push({ id, sequence, series, previous, liveFrom, ttlMs, content: contents[messages.length] ?? MISSING });
    if (span === 1) return;

    if (series === undefined) throw new Error("A run's id does not end in its sequence.");
    if (messages.length + span - 1 > contents.length) throw new Error("A run is longer than its batch.");
    for (let count = 1; count < span; count++) {
      const stamp = stamps[stepIndex];
      if (stamp) series = seriesWithStamp(epochOf(series), stamp);
      if (previous !== undefined) previous = sequence;
      sequence += steps[stepIndex] || 1;
      stepIndex++;
      const content = contents[messages.length]!;
      messages.push({ id: idInSeries(series, sequence), sequence, series, previous, liveFrom, ttlMs, content });
    }
    if (sequence > MAX_SEQUENCE) throw new Error("A run's id does not end in its sequence.");
  });
  return messages;
}

/** The answers to the messages of one frame. */
export function toAckBatch(
  messages: readonly MessageLabel[],
  verdicts: readonly Verdict[],
  grouping: Grouping,
): MessageInitShape<typeof AckBatchSchema> {
  // An accepted run must not reach across a message that was not.
  const stretches: MessageLabel[][] = [[]];
  const others: ReturnType<typeof toAck>[] = [];
  messages.forEach((message, index) => {
    const verdict = verdicts[index]!;
    if (verdict.kind === "accepted") {
      stretches[stretches.length - 1]!.push(message);
    } else {
      others.push(toAck(message.id, verdict));
      stretches.push([]);
    }
  });
  const groups = stretches.flatMap((accepted) => groupsOf(accepted, grouping));
  return { acceptedIds: groups.map((group) => group[0]!.id), acceptedSpans: spansOf(groups), others };
}

/** The reverse of `toAckBatch`. */
export function fromAckBatch({ acceptedIds, acceptedSpans, others }: AckBatch): RangeAck[] {
  return [
    ...acceptedIds.map((id, index) => ({ id, span: Math.min(acceptedSpans[index] || 1, MAX_SPAN), outcome: ACCEPTED })),
    ...others.map((ack) => ({ id: ack.messageId, span: 1, outcome: fromAck(ack) })),
  ];
}

/** The same answer in a third of the bytes, if it accepts just one run whose id has a stamp. */
export function toShortAck(
  { acceptedIds = [], acceptedSpans = [], others = [] }: MessageInitShape<typeof AckBatchSchema>,
): MessageInitShape<typeof ShortAckSchema> | undefined {
  const [id] = acceptedIds;
  if (id === undefined || acceptedIds.length > 1 || others.length > 0) return undefined;
  const sequence = sequenceOf(id);
  const series = seriesOf({ id, sequence });
  if (series === undefined || !hasStamp(series)) return undefined;
  return { stamp: stampOf(id), sequence: BigInt(sequence), span: acceptedSpans[0] };
}

/** The reverse of `toShortAck`. It is no answer unless exactly one of the ids in flight fits. */
export function fromShortAck({ stamp, sequence, span }: ShortAck, idsInFlight: Iterable<string>): RangeAck[] {
  const ending = idInSeries(seriesWithStamp("", stamp), fromUint64(sequence));
  const ids = [...idsInFlight].filter((id) => id.endsWith(ending));
  return ids.length === 1 ? [{ id: ids[0]!, span: Math.min(span || 1, MAX_SPAN), outcome: ACCEPTED }] : [];
}

function mayJoin(last: MessageLabel, next: MessageLabel, grouping: Grouping): boolean {
  if (grouping === "lanes") return runsOnInLane(last, next) && next.sequence - last.sequence <= MAX_STEP;
  return grouping === "runs" && runsOn(last, next);
}

/** Each list is left out if it says nothing. */
function stepsOf(groups: readonly (readonly Message[])[]): { steps: number[]; stamps: number[] } {
  const steps: number[] = [];
  const stamps: number[] = [];
  for (const group of groups) {
    for (let index = 1; index < group.length; index++) {
      const earlier = group[index - 1]!;
      const message = group[index]!;
      const series = seriesOf(message)!;
      steps.push(message.sequence - earlier.sequence);
      stamps.push(series === seriesOf(earlier) ? 0 : stampOf(series));
    }
  }
  return { steps: steps.some((step) => step > 1) ? steps : [], stamps: stamps.some(Boolean) ? stamps : [] };
}

function spansOf(groups: readonly (readonly unknown[])[]): number[] {
  return groups.some(({ length }) => length > 1) ? groups.map(({ length }) => length) : [];
}
