import assert from "node:assert/strict";
import fc from "fast-check";
import { utf8 } from "../../../src/base/bytes/bytes.ts";
import { isJson } from "../../../src/http/api/json_syntax.ts";
import { LineMessages, splitAnyLine, splitLine } from "../../../src/http/api/line_messages.ts";
import { splitPlainLine } from "../../../src/http/api/plain_line.ts";
import { anyText, FUZZED } from "../../support/properties.ts";

const anyPiece = fc.constantFrom("", "\\u00e", '\\"', "true", ...'{}[]",:\\/ \t\n\0\x1f\x7f\u00a0\u2028-+.eE019ux');
const anyLongText = fc.string({ unit: "binary", minLength: 20, maxLength: 80 });
const anyJsonText = fc.tuple(fc.oneof(fc.jsonValue(), fc.double(), anyLongText), fc.nat(1))
  .map(([value, indent]) => JSON.stringify(value, null, indent));

function parses(text: string) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

Deno.test("fuzz: a text is JSON exactly if JSON.parse takes it", () => {
  fc.assert(
    fc.property(anyJsonText, anyPiece, fc.nat(1), (text, piece, removed) => {
      assert(isJson(utf8(text)));
      for (let at = 0; at <= Math.min(text.length, 200); at++) {
        const edited = text.slice(0, at) + piece + text.slice(at + removed);
        assert.equal(isJson(utf8(edited)), parses(edited), edited);
      }
    }),
    FUZZED,
  );
});

Deno.test("a line's payload and envelope are what JSON.parse finds in it, in any script", () => {
  const deps = { role: "agent", limits: { max_metadata_bytes: 32_768, max_message_bytes: 1e6 } };
  const parser = new LineMessages({ scopes: ["admin"], resources: [] } as never, deps as never);
  fc.assert(
    fc.property(fc.constantFrom("t", "größe", "\ufeff測"), anyJsonText, anyText, (type, source, id) => {
      fc.pre(source !== "null");
      const text = `{"type":"${type}","payload":${source},"correlation_id":${JSON.stringify(id)}}`;
      const { heading, payload } = parser.parse({ number: 1, text });
      const expected = utf8(source.startsWith('"') ? JSON.parse(source) : source);
      assert.deepEqual([heading.type, heading.correlationId, payload], [type, id, expected]);
    }),
    FUZZED,
  );
});

Deno.test("fuzz: a line that counts as plain is split as any other would be", () => {
  let plainLines = 0;
  const anyValue = fc.jsonValue({ maxDepth: 4 }).map((value) => JSON.stringify(value));
  fc.assert(
    fc.property(anyValue, anyPiece, fc.nat(1), (payload, piece, removed) => {
      const text = `{"type":"t", "metadata":{"a":"b"},"payload": ${payload},"ttl":"1h"}`;
      for (let at = 0; at <= Math.min(text.length, 200); at++) {
        const edited = text.slice(0, at) + piece + text.slice(at + removed);
        if (!splitPlainLine(edited) || !edited.isWellFormed()) continue;
        plainLines++;
        assert.deepEqual(splitLine(edited, 1e6), splitAnyLine(edited, 1e6), edited);
      }
    }),
    FUZZED,
  );
  assert(plainLines > 100);
});

Deno.test("a line that is too long without its payload is refused before it is parsed", () => {
  const long = `[${"{},".repeat(100)}0]`;
  assert.equal(splitLine(`{"type":"t","payload":${long}}`, 100).envelope, '{"type":"t","payload":0}');
  assert.throws(() => splitLine(`{"metadata":${long}}`, 100), { code: "too_large" });
  assert.throws(() => splitLine(`{${'"payload":1,'.repeat(100)}"type":"t"}`, 100), { code: "too_large" });
  assert.throws(() => splitLine(`{"paylod":${long}}`, 100), /nearest known one is payload/);
});
