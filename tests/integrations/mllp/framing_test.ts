import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { FrameBudget } from "../../../src/integrations/mllp/frame_budget.ts";
import { readFrame } from "../../../src/integrations/mllp/frame_content.ts";
import { Deframer, frame, type MllpFrame } from "../../../src/integrations/mllp/framing.ts";
import { latin1, oru } from "./hl7_peer.ts";

const texts = (frames: MllpFrame[]) => frames.map(({ bytes }) => Buffer.from(bytes).toString("latin1"));

Deno.test("a frame that its sender gave up on is not joined to the next", () => {
  const [only] = new Deframer(999).push(latin1("\x0bMSH|^~\\&|cut off\x0bMSH|^~\\&|whole\x1c\r"));
  assert.equal(Buffer.from(only!.bytes).toString(), "MSH|^~\\&|whole");
});

Deno.test("a frame without its last CR ends at the next frame, or at a silence", () => {
  const deframer = new Deframer(999);
  const stream = `\x0b${oru("1")}\x1c\x0b${oru("2")}\x1c\n\x0b${oru("3")}\x1c`;
  assert.deepEqual(texts(deframer.push(latin1(stream))), [oru("1"), oru("2")]);
  assert.deepEqual(texts(deframer.flush()), [oru("3")]);
  assert.deepEqual(texts(deframer.push(latin1("\r\x0bMSH|^~\\&|half"))), []);
  assert.deepEqual(deframer.flush(), []);
});

Deno.test("whatever belongs to no frame is reported, except blanks", () => {
  const losses: string[] = [];
  const deframer = new Deframer(999, (loss) => losses.push(loss));
  for (const packet of ["\r\n\0", "\x0bMSH|a\x0bMSH|b\x1c\r", "MSH|no", " frame", "\x0bMSH|cut"]) {
    deframer.push(latin1(packet));
  }
  deframer.end();
  assert.deepEqual(losses, ["unfinished_frame", "outside_frame", "unfinished_frame"]);
});

Deno.test("what is not HL7 in a usable form is refused with its cause", () => {
  const flawOf = (stream: Uint8Array) => new Deframer(9999).push(stream).map((each) => readFrame(each).flaw);
  const wide = () => Buffer.from(`\x0b${oru("1")}\x1c\r`, "utf16le");
  assert.deepEqual(flawOf(wide()), ["utf16_framing"]);
  assert.deepEqual(flawOf(wide().swap16()), ["utf16_framing"]);
  assert.deepEqual(flawOf(frame(latin1(oru("1").replace(/[^]/g, "$&\0\0\0")))), ["utf32"]);
  assert.deepEqual(flawOf(frame(latin1('<?xml version="1.0"?><ORU_R01/>'))), ["xml"]);
  assert.deepEqual(flawOf(frame(latin1(`BHS|^~\\&\rPID|1\r${oru("1")}`))), ["bad_batch"]);
  assert.deepEqual(flawOf(frame(latin1(""))), ["not_hl7"]);
  assert.equal(readFrame({ bytes: latin1("MSH|^~\\&\r".repeat(10_001)), tooLarge: false }).flaw, "batch_too_long");
});

Deno.test("beyond the budget only the first large frame grows, and small ones never wait", async () => {
  const budget = new FrameBudget();
  const [first, second, small] = [{}, {}, {}];
  const admitted: object[] = [];
  const reserve = (holder: object, bytes: number) => budget.reserve(holder, bytes).then(() => admitted.push(holder));
  await reserve(first, 9_000_000);
  const waiting = reserve(second, 100_000);
  await reserve(small, 1000);
  await reserve(first, 10_000_000);
  assert(!admitted.includes(second));
  budget.release(first);
  await waiting;
});
