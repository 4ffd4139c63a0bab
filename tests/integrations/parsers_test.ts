import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { alternatives, nameMatcher, safeName } from "../../src/integrations/folder/names.ts";
import { ackCode, acknowledge } from "../../src/integrations/mllp/ack.ts";
import { parseAllowList } from "../../src/integrations/mllp/allow_list.ts";
import { Deframer, frame } from "../../src/integrations/mllp/framing.ts";
import { parseHl7 } from "../../src/integrations/mllp/hl7.ts";
import { fillTemplate, isFilter, isTopic, matchesFilter } from "../../src/integrations/mqtt/topics.ts";
import { retryAfterMs } from "../../src/integrations/webhook/headers.ts";
import { oru } from "./mllp/hl7_peer.ts";

const RUNS = { seed: 7, numRuns: 500 };
const latin1 = (text: string) => Buffer.from(text, "latin1");
const madeOf = (...units: string[]) => fc.string({ unit: fc.constantFrom(...units), maxLength: 40 });

Deno.test("MLLP frames are found however the stream is cut", () => {
  const message = madeOf("\x0b", "\x1c", "\r", "\n", "a", "\xff", "\0").filter((text) => !text.includes("\x1c\r"));
  fc.assert(
    fc.property(fc.array(message), fc.array(fc.integer({ min: 1, max: 9 }), { minLength: 1 }), (messages, cuts) => {
      const stream = Buffer.concat(messages.flatMap((text) => [latin1("\r\n"), frame(latin1(text))]));
      const [deframer, frames] = [new Deframer(8), [] as (string | null)[]];
      for (let at = 0, turn = 0; at < stream.length; turn++) {
        for (const { bytes, tooLarge } of deframer.push(stream.subarray(at, at += cuts[turn % cuts.length]!))) {
          frames.push(tooLarge ? null : Buffer.from(bytes).toString("latin1"));
        }
      }
      assert.deepEqual(frames, messages.map((text) => text.length > 8 ? null : text));
    }),
    RUNS,
  );
});

Deno.test("a frame that its sender gave up on is not joined to the next", () => {
  const [only] = new Deframer(999).push(latin1("\x0bMSH|^~\\&|cut off\x0bMSH|^~\\&|whole\x1c\r"));
  assert.equal(Buffer.from(only!.bytes).toString(), "MSH|^~\\&|whole");
});

Deno.test("an ACK echoes any control id in the sender's delimiters and encoding", () => {
  const encodings = [
    latin1,
    (text: string) => Buffer.from(text, "utf16le"),
    (text: string) => Buffer.from(text, "utf16le").swap16(),
  ];
  fc.assert(
    fc.property(
      madeOf("1", "A", " ", "\xfc", "\\", "^"),
      fc.constantFrom("|", "#", "!"),
      fc.constantFrom("\r", "\n", "\r\n"),
      fc.constantFrom(...encodings),
      (id, separator, lineEnd, encode) => {
        const message = parseHl7(encode(oru(id).replaceAll("|", separator).replaceAll("\r", lineEnd)));
        const ack = Buffer.from(acknowledge(message, "stored", "", 0)!);
        assert(ack.includes(encode(["MSH", "^~\\&", "LIS", "CENTRAL", "ANALYSER", "WARD3"].join(separator))));
        assert(ack.includes(encode(`\rMSA${separator}AA${separator}${id}\r`)));
      },
    ),
    RUNS,
  );
});

Deno.test("any bytes get either silence or an ACK that can be read", () => {
  fc.assert(
    fc.property(fc.constantFrom("", "MSH", "MSH|^"), fc.uint8Array(), (start, rest) => {
      const ack = acknowledge(parseHl7(Buffer.concat([latin1(start), rest])), "unfit", "No", 0);
      if (ack) assert.match(parseHl7(ack)!.field("MSA", 1), /^[AC][ER]$/);
    }),
    RUNS,
  );
});

Deno.test("MSH-15 and MSH-16 choose the code", () => {
  const codes = (modes: string) =>
    (["stored", "unfit", "unavailable"] as const)
      .map((result) => ackCode(parseHl7(latin1(oru("1", "", `|||${modes}`)))!, result) ?? "-").join(" ");
  const expected = {
    "|": "AA AE AR",
    '""|""': "AA AE AR",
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

Deno.test("no name from the wire leaves its folder, hides, or is too long", () => {
  const nasty = fc.array(
    fc.constantFrom("..", ".", "/", "\\", "\0", "\n", " ", "C:", "nul", "é".repeat(90), "😀", ".pdf"),
  );
  fc.assert(
    fc.property(fc.oneof(nasty.map((parts) => parts.join("")), fc.string({ unit: "binary" })), (wanted) => {
      if (safeName(wanted) === "") return;
      for (const name of alternatives(safeName(wanted), "12345678").take(3)) {
        assert.equal(dirname(join("/in", name)), "/in");
        assert.doesNotMatch(name, /^\.|[\\/\p{Cc}]|[. ]$/u);
        assert(Buffer.byteLength(name) <= 255);
      }
    }),
    RUNS,
  );
  assert.equal(safeName("Befund März (2).pdf"), "Befund März (2).pdf");
});

Deno.test("a pattern's only special characters are * and ?", () => {
  fc.assert(fc.property(fc.string({ minLength: 1 }), (name) => nameMatcher([name])(name)), RUNS);
  assert.deepEqual(["a.PDF", "apdf", "s1.tif", "s12.tif"].filter(nameMatcher(["*.pdf", "s?.tif"])), [
    "a.PDF",
    "s1.tif",
  ]);
});

Deno.test("an allow-list admits its networks and no others", () => {
  const allows = parseAllowList("10.0.4.0/22, 192.0.2.7, fd00::/8")!;
  fc.assert(
    fc.property(fc.nat(255), fc.constantFrom("", "::ffff:"), (third, form) => {
      assert.equal(allows(`${form}10.0.${third}.9`), third >= 4 && third < 8);
      assert.equal(allows(`${form}192.0.2.${third}`), third === 7);
    }),
    RUNS,
  );
  assert.deepEqual([allows("fd12::1"), allows("fe80::1")], [true, false]);
  for (const bad of [",", "lab", "10.0.0.0/33", "10.0.0.0/", "10.0.0"]) assert.equal(parseAllowList(bad), undefined);
});

Deno.test("topic filters match as a regular expression for them does", () => {
  const path = (...levels: string[]) =>
    fc.array(fc.constantFrom(...levels), { minLength: 1, maxLength: 4 }).map((parts) => parts.join("/"));
  fc.assert(
    fc.property(path("a", "b", "", "+", "#").filter(isFilter), path("a", "b", "").filter(isTopic), (filter, topic) => {
      const model = filter.replaceAll("+", "[^/]*").replace("/#", "(/.*)?").replace("#", ".*");
      assert.equal(matchesFilter(filter, topic), new RegExp(`^${model}$`).test(topic));
    }),
    RUNS,
  );
  assert.deepEqual(["#", "$SYS/#", "$share/g/$SYS/+"].map((filter) => matchesFilter(filter, "$SYS/x")), [
    false,
    true,
    true,
  ]);
  assert.deepEqual(["a/#/b", "a+", ""].filter(isFilter), []);
  for (const topic of ["a/#", "$SYS/x", "a\0", undefined]) assert.equal(fillTemplate("{topic}", { topic }), undefined);
});

Deno.test("Retry-After is seconds or a date, and bounded", () => {
  assert.deepEqual(
    ["7", "Thu, 01 Jan 1970 00:01:00 GMT", "99999999", "soon", undefined].map((text) => retryAfterMs(text, 0)),
    [7000, 60_000, 3_600_000, undefined, undefined],
  );
  fc.assert(fc.property(fc.string(), (text) => (retryAfterMs(text, 0) ?? 1) <= 3_600_000), RUNS);
});
