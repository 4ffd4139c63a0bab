import assert from "node:assert/strict";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { concat } from "../../../src/base/bytes/bytes.ts";
import { decodeContent, encodeContent } from "../../../src/base/message/content.ts";
import { salvageId } from "../../../src/tunnel/wire/envelopes.ts";
import { GoawayFilter } from "../../../src/tunnel/grpc/goaway_filter.ts";
import { FrameReader, withPrefix } from "../../../src/tunnel/grpc/framing.ts";
import { AgentMessageEnvelopeSchema, ContentSchema } from "../../../src/tunnel/wire/tunnel_pb.ts";
import { anyCutting, anyText, orRefused, SEEDED } from "../../support/properties.ts";

Deno.test("content reads back, agrees with the generated codec, and garbage is refused cleanly", () => {
  const metadata = fc.dictionary(anyText, anyText, { noNullPrototype: true });
  const heading = fc.record({ type: anyText, correlationId: anyText, contentType: anyText, metadata });
  fc.assert(
    fc.property(heading, fc.uint8Array(), (heading, payload) => {
      const bytes = encodeContent(heading, payload);
      assert.deepEqual(decodeContent(bytes), { ...heading, payload });
      // These meet the heading that was remembered from the last.
      const longer = concat([payload, new Uint8Array(200)]);
      assert.deepEqual(decodeContent(encodeContent(heading, longer)), { ...heading, payload: longer });
      const retyped = concat([bytes, toBinary(ContentSchema, create(ContentSchema, { messageType: "last wins" }))]);
      assert.deepEqual(decodeContent(retyped), { ...heading, type: "last wins", payload });
      assert.deepEqual(decodeContent(toBinary(ContentSchema, fromBinary(ContentSchema, bytes))), {
        ...heading,
        payload,
      });
      assert.equal(orRefused(() => decodeContent(bytes.subarray(0, -1))), undefined);
      orRefused(() => decodeContent(payload));
    }),
    SEEDED,
  );
});

Deno.test("frames come out whole however the stream is cut, and an oversized one is skipped", () => {
  const read = (chunks: Uint8Array[]) => {
    const seen: unknown[] = [];
    const reader = new FrameReader(30, {
      frame: (bytes) => seen.push(bytes),
      unreadable: (head) => seen.push({ head }),
    });
    for (const chunk of chunks) reader.push(chunk);
    return seen;
  };
  fc.assert(
    fc.property(fc.array(fc.uint8Array({ maxLength: 60, size: "max" })), anyCutting, (frames, cut) => {
      const expected = frames.map((frame) => frame.length > 30 ? { head: frame.subarray(0, 30) } : frame);
      assert.deepEqual(read(cut(concat(frames.map(withPrefix)))), expected);
      assert.deepEqual(read(cut(concat(frames))), read([concat(frames)]));
    }),
    SEEDED,
  );
});

Deno.test("the GOAWAY filter changes the type of each GOAWAY, and no other byte", () => {
  const frames = fc.array(fc.record({ type: fc.nat(9), length: fc.nat(300) }));
  fc.assert(
    fc.property(fc.constantFrom(0, 24), frames, anyCutting, (preface, frames, cut) => {
      // Sevens everywhere, since that is GOAWAY's number.
      const stream = (goaway: number) =>
        Uint8Array.from([
          ...Array(preface).fill(7),
          ...frames.flatMap((
            { type, length },
          ) => [0, length >> 8, length, type === 7 ? goaway : type, ...Array(5 + length).fill(7)]),
        ]);
      const [bytes, filter] = [stream(7), new GoawayFilter(preface)];
      for (const chunk of cut(bytes)) filter.apply(chunk);
      assert.deepEqual(bytes, stream(0xff));
    }),
    SEEDED,
  );
});

Deno.test("salvageId finds the id before any damage, and never throws", () => {
  const encode = (fields: object) => toBinary(AgentMessageEnvelopeSchema, create(AgentMessageEnvelopeSchema, fields));
  fc.assert(
    fc.property(fc.string({ minLength: 1 }), fc.uint8Array(), (messageId, garbage) => {
      assert.equal(
        salvageId(concat([encode({ payload: garbage, attempt: 3 }), encode({ messageId }), garbage])),
        messageId,
      );
      assert.equal(salvageId(encode({ messageId }).subarray(0, -1)), undefined);
      assert.notEqual(salvageId(garbage), "");
    }),
    SEEDED,
  );
});
