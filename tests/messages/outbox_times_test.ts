import assert from "node:assert/strict";
import { utf8 } from "../../src/base/bytes/bytes.ts";
import type { Outcome } from "../../src/base/message/delivery.ts";
import { systemClock } from "../../src/base/time/clock.ts";
import { summaryJson } from "../../src/http/api/views.ts";
import { openHub, quietRuntime } from "../support/in_process.ts";

const MINUTE_MS = 60_000;

Deno.test("an outgoing message shows when it last changed, and when it is tried next", async () => {
  let aheadMs = 0;
  const clock = {
    ...systemClock,
    wallMs: () => systemClock.wallMs() + aheadMs,
    monotonicMs: () => systemClock.monotonicMs() + aheadMs,
  };
  await using hub = await openHub({}, quietRuntime([], { clock }));
  const { outbox } = hub.subject;
  const heading = { type: "t", correlationId: "", contentType: "", metadata: {} };
  const [receipt] = await outbox.send("test", [{ peer: "site", channel: "lab", heading, payload: utf8("p") }]);
  const minutesAfterSend = async () => {
    const { created_at, updated_at, next_retry_at } = summaryJson((await outbox.find(receipt.id))!, "to") as Record<
      string,
      string
    >;
    return [updated_at, next_retry_at]
      .map((time) => time && Math.round((Date.parse(time) - Date.parse(created_at)) / MINUTE_MS));
  };
  const aMinuteLater = async (change: () => Promise<unknown>) => {
    aheadMs += MINUTE_MS;
    await change();
    return await minutesAfterSend();
  };
  const settle = (outcome: Outcome) => () => outbox.readerFor("site").settle("lab", [{ ...receipt, outcome }]);

  assert.deepEqual(await minutesAfterSend(), [0, null]);
  assert.deepEqual(await aMinuteLater(settle({ kind: "busy", reason: "", retryAfterMs: 10 * MINUTE_MS })), [1, 11]);
  assert.deepEqual(await aMinuteLater(settle({ kind: "rejected", reason: "no" })), [2, null]);
  assert.deepEqual(await aMinuteLater(() => outbox.retry({}, "test")), [3, null]);
  assert.deepEqual(await aMinuteLater(settle({ kind: "accepted" })), [4, null]);
});
