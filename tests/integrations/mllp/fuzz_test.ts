import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import type { SinkMessage } from "../../../src/integrations/contract.ts";
import { acknowledge } from "../../../src/integrations/mllp/ack.ts";
import { answerFrame, readFrame } from "../../../src/integrations/mllp/frame_content.ts";
import { Deframer, frame } from "../../../src/integrations/mllp/framing.ts";
import { parseHl7 } from "../../../src/integrations/mllp/hl7.ts";
import { findMessages, PayloadCursor } from "../../../src/integrations/mllp/payload_messages.ts";
import { judgeAnswer, readAnswer } from "../../../src/integrations/mllp/receiver_answer.ts";
import { anyCutting, FUZZED } from "../../support/properties.ts";
import { batchOf, latin1, oru, simpleHl7 } from "./hl7_peer.ts";

const madeOf = (...units: string[]) => fc.string({ unit: fc.constantFrom(...units), maxLength: 40 });
const utf16le = (text: string) => Buffer.from(text, "utf16le");
const utf16be = (text: string) => utf16le(text).swap16();
const anyEncoding = fc.constantFrom(latin1, utf16le, utf16be);
const anyLineEnd = fc.constantFrom("\r", "\n", "\r\n");
const PIECES = [
  ...["MSH|^~\\&|", "MSH", "FHS|^~\\&|", "BHS|^~\\&", "BTS|", "FTS", "MSA|AE|", "ERR|", "||||", "|", "^", "\\", "2.5"],
  ...["\x0b", "\x1c", "\r", "\n", "\x06", "\0", "\xff\xfe", "\xef\xbb\xbf", "M\0S\0H\0", "\xb0", "\x1b$B", "BIG-5"],
];
/** Good input with pieces of the grammar, or any bytes, put in and cut out. */
const anyDamaged = fc.tuple(
  fc.constantFrom("", oru("1"), oru("1", "", "|||AL|AL||BIG-5"), batchOf(oru("1"), oru("2"))),
  anyEncoding,
  fc.array(fc.tuple(fc.nat(), fc.nat(5), fc.oneof(madeOf(...PIECES).map(latin1), fc.uint8Array())), { maxLength: 4 }),
).map(([text, encode, edits]) =>
  edits.reduce((bytes, [place, cut, piece]) => {
    const at = place % (bytes.length + 1);
    return Buffer.concat([bytes.subarray(0, at), piece, bytes.subarray(at + cut)]);
  }, encode(text))
);

function deframe(packets: Uint8Array[], maxBytes = 9999) {
  const deframer = new Deframer(maxBytes);
  const frames = [...packets.flatMap((packet) => deframer.push(packet)), ...deframer.end()];
  return frames.map(({ bytes, tooLarge }) => tooLarge ? null : Buffer.from(bytes));
}

function payloadOf(chunks: Uint8Array[]) {
  return { chunks: () => ReadableStream.from(chunks).values() } as unknown as SinkMessage;
}

Deno.test("MLLP frames are found however the stream is cut", () => {
  const message = madeOf("\x0b", "\x1c", "\r", "\n", "a", "\xff", "\0").filter((text) => !text.includes("\x1c\r"));
  fc.assert(
    fc.property(fc.array(message), anyCutting, (messages, cut) => {
      const stream = Buffer.concat(messages.flatMap((text) => [latin1("\r\n"), frame(latin1(text))]));
      assert.deepEqual(deframe(cut(stream), 8), messages.map((text) => text.length > 8 ? null : latin1(text)));
    }),
    FUZZED,
  );
});

Deno.test("a letter of UTF-16 never ends a frame", () => {
  const value = madeOf("\u0d1c", "\u1c0d", "\u201c", "\u0b95", "\u0d15", "\u1c00", "a");
  fc.assert(
    fc.property(fc.array(value), fc.constantFrom(utf16le, utf16be), anyCutting, (values, encode, cut) => {
      // The one exception: these two bytes and a 0x0B after them are what a frame's end looks like.
      const messages = values.map((text) => encode(oru("1", text))).filter((bytes) => !bytes.includes("\x1c\r\x0b"));
      assert.deepEqual(deframe(cut(Buffer.concat(messages.map(frame)))), messages);
    }),
    FUZZED,
  );
});

Deno.test("any stream gives the same frames in one packet as in many", () => {
  fc.assert(
    fc.property(
      fc.array(anyDamaged, { maxLength: 3 }),
      anyCutting,
      fc.integer({ min: 8, max: 900 }),
      (parts, cut, max) => {
        const stream = Buffer.concat(parts.map(frame));
        assert.deepEqual(deframe(cut(stream), max), deframe([stream], max));
      },
    ),
    FUZZED,
  );
});

Deno.test("an ACK echoes any control id in the sender's delimiters and encoding", () => {
  const anyId = madeOf("1", "A", " ", "\xfc", "\\", "^");
  fc.assert(
    fc.property(anyId, fc.constantFrom("|", "#", "!"), anyLineEnd, anyEncoding, (id, separator, lineEnd, encode) => {
      const message = parseHl7(encode(oru(id).replaceAll("|", separator).replaceAll("\r", lineEnd)));
      const ack = Buffer.from(acknowledge(message, "stored", "", 0)!);
      assert(ack.includes(encode(["MSH", "^~\\&", "LIS", "CENTRAL", "ANALYSER", "WARD3"].join(separator))));
      assert(ack.includes(encode(`\rMSA${separator}AA${separator}${id}\r`)));
    }),
    FUZZED,
  );
});

Deno.test("a header's fields are those that an independent parser finds", () => {
  fc.assert(
    fc.property(fc.array(madeOf("a", "7", "^", "&", "\xe9", "."), { minLength: 12, maxLength: 20 }), (fields) => {
      const text = `MSH|^~\\&|${fields.with(9, "2.5").join("|")}\rPID|1`;
      const theirs = new simpleHl7.Parser().parse(text).header;
      const ours = parseHl7(latin1(text))!;
      for (let at = 1; at <= fields.length; at++) assert.equal(ours.field("MSH", at + 2), theirs.getField(at));
    }),
    FUZZED,
  );
});

Deno.test("any bytes get either silence or an ACK that can be read", () => {
  fc.assert(
    fc.property(fc.constantFrom("", "MSH", "MSH|^"), fc.oneof(fc.uint8Array(), anyDamaged), (start, rest) => {
      const ack = acknowledge(parseHl7(Buffer.concat([latin1(start), rest])), "unfit", "No", 0);
      if (ack) assert.match(parseHl7(ack)!.field("MSA", 1), /^[AC][ER]$/);
    }),
    FUZZED,
  );
});

Deno.test("a source and a sink find the same messages in any bytes, and neither throws", async () => {
  await fc.assert(
    fc.asyncProperty(anyDamaged, anyCutting, async (bytes, cut) => {
      const content = readFrame({ bytes, tooLarge: false });
      answerFrame(content, content.flaw, 0);
      const answer = readAnswer(bytes);
      if (answer) judgeAnswer(answer, ["AE"], "it");
      const sections = await findMessages(payloadOf(cut(bytes)));
      if (content.flaw || bytes.includes("\x1c\r")) return;
      assert(typeof sections !== "string", String(sections));
      assert.deepEqual(
        sections.map(({ start, end }) => bytes.subarray(start, end)),
        content.messages.map((m) => m.bytes),
      );
    }),
    FUZZED,
  );
});

Deno.test("a file gives back exactly the messages that were put in it", async () => {
  const value = madeOf("x", "MSH", "\rNTE|MSH|^~\\&|", "\rMSH is a segment", "\rBTS is one too");
  await fc.assert(
    fc.asyncProperty(
      fc.array(value.filter((text) => !/\r(MSH|BTS)\W\W/.test(text)), { minLength: 2, maxLength: 4 }),
      fc.boolean(),
      anyLineEnd,
      anyEncoding,
      anyCutting,
      async (values, isBatch, lineEnd, encode, cut) => {
        const save = (text: string) => encode(text.replaceAll("\r", lineEnd));
        const messages = values.map((text, index) => oru(String(index), text));
        const payload = payloadOf(cut(save(isBatch ? batchOf(...messages) : messages.join(""))));
        await using cursor = new PayloadCursor(payload);
        const found = [];
        for (const section of await findMessages(payload)) {
          found.push(Buffer.concat(await Array.fromAsync((await cursor.open(section as never))!.chunks)));
        }
        assert.deepEqual(found, messages.map(save));
      },
    ),
    FUZZED,
  );
});
