import assert from "node:assert/strict";
import { create, fromBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { ACCEPTED, type Verdict } from "../../../src/base/message/delivery.ts";
import { fromAckBatch, fromBatch, groupsOf, toAckBatch, toBatch } from "../../../src/tunnel/wire/batches.ts";
import { batchFrame, chunkFrame } from "../../../src/tunnel/wire/bulk_frames.ts";
import { InFlight } from "../../../src/tunnel/delivery/in_flight.ts";
import { SendingLane } from "../../../src/tunnel/delivery/lane.ts";
import * as pb from "../../../src/tunnel/wire/tunnel_pb.ts";
import { Window } from "../../../src/tunnel/delivery/window.ts";
import { SEEDED } from "../../support/properties.ts";

const ENVELOPES = [pb.AgentMessageEnvelopeSchema, pb.CloudMessageEnvelopeSchema];
const BUSY: Verdict = { kind: "busy", reason: "full", retryAfterMs: 5 };
const STAMPED = ["11111111-2222-8333-8444-", "11111111-2222-8333-8444-", "11111111-2222-8000-9000-"];
const anyGrouping = fc.constantFrom("none", "runs", "lanes");
const idOf = (series: string, sequence: number) => series.padEnd(24, "-") + sequence.toString(16).padStart(12, "0");

/** Mostly neighbours, with gaps, other series, other times to live and ids of other makers among them. */
const anyMessages = fc.array(
  fc.record({
    step: fc.constantFrom(1, 1, 1, 1, 1, 2),
    series: fc.constantFrom("a", "b", "Z", ...STAMPED, ...STAMPED, ...STAMPED),
    isNeighbour: fc.constantFrom(true, true, true, true, false, undefined),
    ttlMs: fc.constantFrom(undefined, undefined, undefined, undefined, 9),
    content: fc.uint8Array({ maxLength: 200, size: "max" }),
  }),
  { minLength: 1, maxLength: 30, size: "max" },
).map((parts) => {
  let sequence = 240;
  return parts.map(({ step, series, isNeighbour, ttlMs, content }) => ({
    previous: isNeighbour === undefined ? undefined : sequence - Number(!isNeighbour),
    liveFrom: isNeighbour === undefined ? undefined : 200,
    id: idOf(series, sequence += step),
    sequence,
    ttlMs,
    content,
  }));
});

Deno.test("the generated codec reads a batch back at either end, with runs or without", () => {
  fc.assert(
    fc.property(anyMessages, anyGrouping, fc.constantFrom(...ENVELOPES), (messages, grouping, schema) => {
      const { control } = fromBinary(schema, batchFrame(toBatch("lab", "x", groupsOf(messages, grouping), grouping)));
      assert(control.case === "batch");
      assert.deepEqual([control.value.channel, control.value.after], ["lab", "x"]);
      const unchained = grouping === "lanes" ? {} : { previous: undefined, liveFrom: undefined };
      const expected = messages.map((message) => ({ ...message, ...unchained }));
      assert.deepEqual(fromBatch(control.value).map(({ series: _, ...message }) => message), expected);
      if (grouping === "none") {
        assert.deepEqual([control.value.spans, control.value.messageIds.length], [[], messages.length]);
      }
    }),
    SEEDED,
  );
});

Deno.test("the generated codec reads a chunk back at either end", () => {
  for (const schema of ENVELOPES) {
    for (const size of [0, 127, 128, 65_536]) {
      const { control } = fromBinary(schema, chunkFrame("id", 2 ** 33, new Uint8Array(size).fill(7)));
      assert(control.case === "chunk");
      const { messageId, offset, data } = control.value;
      assert.deepEqual([messageId, offset, data], ["id", 2n ** 33n, new Uint8Array(size).fill(7)]);
    }
  }
});

Deno.test("each message gets its own verdict once, however the two ends group them", () => {
  const anyRefusals = fc.uniqueArray(fc.nat(40), { maxLength: 3 });
  fc.assert(
    fc.property(anyMessages, anyRefusals, anyGrouping, fc.boolean(), (messages, refused, grouping, ackRuns) => {
      const [window, lane] = [new Window(100), new SendingLane("lab", 0)];
      const flights = new InFlight(window);
      for (const group of groupsOf(messages, grouping)) flights.add(lane, group, 1000, 0);
      assert.equal(lane.after, messages.at(-1)!.id);
      const verdicts = messages.map((_, index) => refused.includes(index) ? BUSY : ACCEPTED);
      const answers = fromAckBatch(
        create(pb.AckBatchSchema, toAckBatch(messages, verdicts, ackRuns ? grouping : "none")),
      );
      const open = new Map(messages.map(({ id }, index) => [id, verdicts[index]]));
      for (const answer of [...answers, ...answers]) {
        for (const flight of flights.answeredBy(answer)) {
          flights.remove(flight);
          for (const { id } of flight.messages) {
            assert.deepEqual(answer.outcome, open.get(id));
            open.delete(id);
          }
        }
        assert.deepEqual([lane.after, lane.unanswered, window.count], [[...open.keys()].at(-1), open.size, open.size]);
      }
      assert.deepEqual([open.size, window.bytes], [0, 0]);
    }),
    SEEDED,
  );
});

Deno.test("a run that cannot be counted out is refused", () => {
  const read = (id: string, sequence: number, span: number) => () =>
    fromBatch(create(pb.MessageBatchSchema, {
      messageIds: [id],
      sequences: [BigInt(sequence)],
      spans: [span],
      contents: [new Uint8Array(0), new Uint8Array(0)],
    }));
  assert.equal(read(idOf("a", 5), 5, 2)().length, 2);
  assert.throws(read(idOf("a", 5), 5, 4e9), /longer than its batch/);
  assert.throws(read(idOf("a", 5), 6, 2), /does not end in its sequence/);
  assert.throws(read("order 5", 5, 2), /does not end in its sequence/);
  assert.throws(read(idOf("a", 2 ** 48 - 1), 2 ** 48 - 1, 2), /does not end in its sequence/);
});
