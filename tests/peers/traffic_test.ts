import assert from "node:assert/strict";
import { NO_TRAFFIC, trafficAt } from "../../src/peers/traffic.ts";

Deno.test("traffic starts from zero with each day and each month", () => {
  const some = { sent: 1, received: 2, unpacked: 30, packed: 4 };
  const first = trafficAt(null, Date.UTC(2026, 0, 30, 23, 59), some);
  const second = trafficAt(first, Date.UTC(2026, 0, 31), some);
  assert.deepEqual(second, {
    day: "2026-01-31",
    today: some,
    month: { sent: 2, received: 4, unpacked: 60, packed: 8 },
  });
  assert.deepEqual(trafficAt(second, Date.UTC(2026, 0, 31, 12)), second);
  assert.deepEqual(trafficAt(second, Date.UTC(2026, 1, 1)), {
    day: "2026-02-01",
    today: NO_TRAFFIC,
    month: NO_TRAFFIC,
  });
});
