import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { alternatives, nameMatcher, safeName } from "../../src/integrations/folder/names.ts";
import { parseAllowList } from "../../src/integrations/mllp/allow_list.ts";
import { fillTemplate, isFilter, isTopic, matchesFilter } from "../../src/integrations/mqtt/topics.ts";
import { retryAfterMs } from "../../src/integrations/webhook/headers.ts";

const RUNS = { seed: 7, numRuns: 500 };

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
