import assert from "node:assert/strict";
import { discard, pooled } from "../../../src/base/bytes/pool.ts";

Deno.test("discarding frees a large array, and leaves any buffer that holds other bytes too", () => {
  for (const alone of [pooled(50_000), pooled(50_000, 25), new Uint8Array(50_000)]) {
    discard(alone);
    assert.equal(alone.length, 0);
  }
  const whole = new Uint8Array(50_000);
  for (const part of [pooled(100), whole.subarray(8), whole.subarray(0, -1)]) {
    const { length } = part;
    discard(part);
    assert.equal(part.length, length);
  }
});
