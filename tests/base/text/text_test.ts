import assert from "node:assert/strict";
import fc from "fast-check";
import { isTooDeep, parseObject } from "../../../src/http/api/json.ts";
import { splitLine } from "../../../src/http/api/line_messages.ts";
import { LineReader } from "../../../src/http/api/lines.ts";
import { decodeText, printable, quote } from "../../../src/base/text/text.ts";
import { anyCutting, anySaving, anyText, orRefused, SEEDED } from "../../support/properties.ts";

const readLines = (chunks: Uint8Array[], maxBytes = 1e6) => {
  const reader = new LineReader(maxBytes);
  return [...chunks, undefined].flatMap((chunk) => [...reader.read(chunk)]);
};
const tricky = fc.string({ unit: fc.constantFrom(...'{}[]",:\\a') });
const anyJson = fc.oneof(fc.jsonValue(), fc.dictionary(tricky, fc.array(tricky)));

Deno.test("a text reads the same however it was saved, and a bad byte names its line", () => {
  fc.assert(
    fc.property(fc.array(fc.string({ unit: "grapheme" })), anySaving, (lines, save) => {
      const text = `#${lines.join("\n")}`;
      assert.equal(decodeText(save(text), "f", "invalid_config"), text);
    }),
    SEEDED,
  );
  fc.assert(
    fc.property(fc.uint8Array(), (bytes) => void orRefused(() => decodeText(bytes, "f", "invalid_config"))),
    SEEDED,
  );
  assert.throws(() => decodeText(Uint8Array.of(97, 13, 10, 0xfc), "f", "invalid_config"), /f, line 2: .*UTF-8/);
});

Deno.test("printable text has no control character, and keeps JSON as it was", () => {
  fc.assert(
    fc.property(fc.oneof(anyText, fc.string({ unit: "binary-ascii" })), (text) => {
      assert.doesNotMatch(printable(text) + quote(text), /\p{Cc}/u);
      assert.equal(JSON.parse(printable(JSON.stringify(text))), text);
    }),
    SEEDED,
  );
});

Deno.test("lines keep their text and their numbers however they were saved and cut", () => {
  const anyLine = fc.oneof(fc.constantFrom("", " \t"), anyText.map((text) => JSON.stringify(text)));
  fc.assert(
    fc.property(fc.array(anyLine), anySaving, anyCutting, (lines, save, cut) => {
      const expected = lines.map((text, index) => ({ number: index + 1, text: text.trim() })).filter(({ text }) =>
        text
      );
      assert.deepEqual(readLines(cut(save(lines.join("\n")))), expected);
    }),
    SEEDED,
  );
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 60 }), anyCutting, (bytes, cut) => {
      assert(orRefused(() => readLines(cut(bytes), 8))?.every(({ text }) => text.length <= 8) ?? true);
    }),
    SEEDED,
  );
});

Deno.test("JSON is too deep exactly above 64 levels, whatever its strings hold", () => {
  const depthOf = (value: unknown): number =>
    typeof value === "object" && value ? 1 + Math.max(0, ...Object.values(value).map(depthOf)) : 0;
  fc.assert(
    fc.property(anyJson, tricky, fc.integer({ min: 58, max: 66 }), (core, label, levels) => {
      let value: unknown = core;
      for (let level = 0; level < levels; level++) value = level % 2 ? [label, value] : { [label]: value };
      assert.equal(isTooDeep(JSON.stringify(value)), depthOf(value) > 64);
      orRefused(() => parseObject(label, []));
    }),
    SEEDED,
  );
});

Deno.test("splitLine finds the payload's own text, and no field inside another", () => {
  const sourceOf = (text: string) => {
    const { payload } = splitLine(text, Infinity);
    return payload && new TextDecoder().decode(payload);
  };
  fc.assert(
    fc.property(anyJson, anyJson, fc.nat(2), (payload, other, indent) => {
      // A null payload counts as absent.
      fc.pre(JSON.stringify(payload) !== "null");
      const [source, rest] = [JSON.stringify(payload, null, indent), JSON.stringify({ payload: other })];
      assert.equal(sourceOf(`{"payload":1,"a":${rest}, "p\\u0061yload" : ${source} ,"b":${rest}}`), source);
      assert.equal(sourceOf(`{"a":${rest}}`), undefined);
    }),
    SEEDED,
  );
  assert.equal(sourceOf("{}"), undefined);
});
