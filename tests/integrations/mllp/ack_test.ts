import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { acknowledge } from "../../../src/integrations/mllp/ack.ts";
import { ackCode } from "../../../src/integrations/mllp/ack_rules.ts";
import { answerFrame, type FrameRefusal, readFrame } from "../../../src/integrations/mllp/frame_content.ts";
import { parseHl7 } from "../../../src/integrations/mllp/hl7.ts";
import { judgeAnswer, readAnswer } from "../../../src/integrations/mllp/receiver_answer.ts";
import { batchOf, latin1, oru } from "./hl7_peer.ts";

function answerTo(text: string, refusal?: FrameRefusal) {
  const answer = answerFrame(readFrame({ bytes: latin1(text), tooLarge: false }), refusal, 0);
  return answer && Buffer.from(answer).toString("latin1").split("\r").slice(0, -1);
}

Deno.test("MSH-15 and MSH-16 choose the code", () => {
  const codes = (modes: string) =>
    (["stored", "unfit", "unavailable"] as const)
      .map((result) => ackCode(parseHl7(latin1(oru("1", "", `|||${modes}`)))!, result) ?? "-").join(" ");
  const expected = {
    "|": "AA AE AR",
    '""|""': "AA AE AR",
    "|0": "AA AE AR",
    "0|0": "AA AE AR",
    "AL|0": "CA CR CE",
    "AL|AL": "CA CR CE",
    "AL|NE": "CA CR CE",
    "SU|NE": "CA - -",
    "ER|NE": "- CR CE",
    "NE|NE": "- - -",
    "NE|AL": "AA AE AR",
    "NE|ER": "- AE AR",
  };
  assert.deepEqual(Object.fromEntries(Object.keys(expected).map((modes) => [modes, codes(modes)])), expected);
  assert.equal(ackCode(parseHl7(latin1(oru("1").replace("ORU", "ACK")))!, "stored"), undefined);
});

Deno.test("MSH-9 and ERR have the form of the sender's version", () => {
  const text = "The message is too large";
  const before25 = "ERR|^^^207&Application internal error&HL70357";
  const from25 = `ERR|||207^Application internal error^HL70357|E||||${text}`;
  const expected = {
    "2.1": ["ACK", `MSA|AE|1|${text}`, before25],
    "2.3": ["ACK^R01", `MSA|AE|1|${text}`, before25],
    "2.3.1": ["ACK^R01^ACK", `MSA|AE|1|${text}`, before25],
    "2.4^AUS": ["ACK^R01^ACK", `MSA|AE|1|${text}`, before25],
    "2.5.1": ["ACK^R01^ACK", `MSA|AE|1|${text}`, from25],
    "2.8": ["ACK^R01^ACK", "MSA|AE|1", from25],
  };
  for (const [version, segments] of Object.entries(expected)) {
    const [header, ...rest] = answerTo(oru("1").replace("2.5", version), "too_large")!;
    assert.deepEqual([header!.split("|")[8], ...rest], segments, version);
  }
});

Deno.test("a delimiter in the answer's own text is escaped", () => {
  const message = parseHl7(latin1(oru("1").replaceAll("^", "-").replaceAll("|", "+")));
  assert.match(Buffer.from(acknowledge(message, "unfit", "UTF-8", 0)!).toString(), /000\\F\\0000\+.*\r.*\+UTF\\S\\8\r/);
});

Deno.test("the header is read in its character set, where a letter holds a delimiter's byte", () => {
  const facilities = [
    ["BIG-5", "\xc2\xe5\xb0|", "醫院"],
    ["Shift_JIS", "\x83|\x83^", "ポタ"],
    ["ISO IR87", "\x83|", "ポ"],
    ["~ISO IR87", "\x1b$BF|K\\\x1b(B", "日本"],
    ["GB 18030-2000", "\x83|", "億"],
    ["8859/5", "\xb4\xd0", "Да"],
    ["8859/1", "Caf\xe9", "Café"],
    ["UNICODE UTF-8", "\xe9\x99\xa2", "院"],
  ];
  for (const [charset, bytes, text] of facilities) {
    const message = oru("42", "", `||||||${charset}`).replace("WARD3", bytes!);
    const header = parseHl7(latin1(message))!;
    assert.equal(header.readable(header.field("MSH", 4)), text);
    const [msh, msa] = answerTo(message)!;
    assert(msh!.includes(`|ANALYSER|${bytes}|1970`) && msh!.endsWith(`|${charset}`), msh);
    assert.equal(msa, "MSA|AA|42");
  }
  assert.equal(answerTo(oru("42").replace("WARD3", "\xb0|"))![1], "MSA|AA|42", "without MSH-18");
});

Deno.test("a batch is answered by a batch that refers to it", () => {
  const outline = (text: string, refusal?: FrameRefusal) =>
    answerTo(text, refusal)?.map((segment) => segment.replace(/^([FB]HS).*\|/, "$1 ").replace(/^(MSH|ERR).*/, "$1"))
      .join(" ");
  assert.equal(outline(batchOf(oru("1"), oru("2"))), "FHS F7 BHS B7 MSH MSA|AA|1 MSH MSA|AA|2 BTS|2 FTS|1");
  assert.equal(outline(batchOf()), "FHS F7 BHS B7 BTS|0 FTS|1");
  assert.equal(outline(oru("1") + oru("2")), "MSH MSA|AA|1 MSH MSA|AA|2");
  assert.equal(outline(batchOf(oru("1", "", "|||ER|NE"))), "FHS F7 BHS B7 BTS|0 FTS|1");
  assert.equal(outline(batchOf(oru("1", "", "|||NE|NE"))), undefined);
  assert.equal(outline(batchOf(oru("1", "", "|||SU|NE")), "store_unavailable"), undefined);
  assert.match(outline(batchOf(oru("1"), oru("2")), "store_unavailable")!, /MSA\|AR\|1.*MSA\|AR\|2.* ERR BTS\|2/);
});

Deno.test("a receiver's error code decides whose fault it is, wherever its version puts it", () => {
  const expected = {
    "AA|1\rERR|||207|W": "taken",
    "AE|1|Unknown patient": "refused",
    "AE|1\rERR|||207^Application internal error|E": "failed",
    "AE|1\rERR|^^^207&Application internal error": "failed",
    "AE|1||||206": "failed",
    "AE|1\rERR|||207|W\rERR|||101|E": "refused",
    "AR|1": "failed",
    "AR|1\rERR|MSH^1^12^203": "refused",
    "CE|1\rERR|||0|I\rERR|||200|E": "refused",
  };
  for (const [msa, kind] of Object.entries(expected)) {
    assert.equal(judgeAnswer(readAnswer(latin1(`MSH|^~\\&\rMSA|${msa}\r`))!, ["AE", "CR"], "it").kind, kind, msa);
  }
});
