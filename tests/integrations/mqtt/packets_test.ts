import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { packetParser, type Publication } from "../../../src/integrations/mqtt/packets.ts";

Deno.test("user properties keep their order, their repeats and their empty values", () => {
  const pairs = [["a", ""], ["2", "x"], ["a", "y"], ["__proto__", "z"]];
  const text = (value: string) => [0, value.length, ...Buffer.from(value)];
  const properties = pairs.flatMap((pair) => [0x26, ...pair.flatMap(text)]);
  const body = [...text("t"), properties.length, ...properties];
  const packets = packetParser(5)(Uint8Array.of(0x30, body.length, ...body, 0x30, 4, ...text("t"), 0)) as Publication[];
  assert.deepEqual(packets.map(({ userProperties }) => userProperties), [pairs, []]);
});

Deno.test("a PUBACK may carry any failure code", () => {
  for (let code = 0x80; code <= 0xff; code++) {
    assert.partialDeepStrictEqual(packetParser(5)(Uint8Array.of(0x40, 3, 0, 1, code)), [{ reasonCode: code }]);
  }
});
