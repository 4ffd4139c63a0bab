import assert from "node:assert/strict";
import { deliver, listAll, openBoxes, range } from "../../support/boxes.ts";
import { message, text, utf8 } from "../../support/stores.ts";

const CASES = [
  { place: 100, max: 100, channels: 1, how: "dies" },
  { place: 100, max: 1000, channels: 1, how: "dies" },
  { place: 999, max: 1000, channels: 1, how: "nacks" },
  { place: 1, max: 1000, channels: 1, how: "dies" },
  { place: 100, max: 1000, channels: 3, how: "dies" },
  { place: 100, max: 1000, channels: 3, how: "dies", maxAttempts: 1 },
];

for (const { place, max, channels, how, maxAttempts = 10 } of CASES) {
  const name = `place ${place} of ${max} on ${channels} channels, ${maxAttempts} attempts, a consumer that ${how}`;
  Deno.test(`a poison message is found in under 40 leases, and dies alone: ${name}`, async () => {
    await using site = await openBoxes();
    await using hub = await openBoxes(`[inbox]\nmax_attempts = ${maxAttempts}`);
    await site.outbox.send("app", range(1, 1000).map((n) => message(utf8(`${n}`), `c${n % channels}`)));
    await deliver(site, hub);
    const consumed = [];
    let leases = 0;
    while (consumed.length < 999 || (await listAll(hub.inbox, "dead_letter")).length === 0) {
      const claimed = await hub.inbox.claim({ max, waitMs: 0, leaseMs: 1000 });
      const receipts = claimed.map(({ receipt }) => receipt);
      if ((await listAll(hub.inbox, "dead_letter")).length === 0) assert(++leases < 40);
      else assert(claimed.length > 0 || consumed.length === 999);
      if (!claimed.some(({ payload }) => text(payload) === `${place}`)) {
        await hub.inbox.ack(receipts);
        consumed.push(...claimed);
      } else if (how === "nacks") await hub.inbox.nack(receipts);
      else hub.time.ms += 1001;
    }
    assert.deepEqual((await listAll(hub.inbox)).map(({ sequence, status }) => [sequence, status]), [[
      place,
      "dead_letter",
    ]]);
    for (const lane of Map.groupBy(consumed, ({ channel }) => channel).values()) {
      assert(lane.every(({ sequence }, index) => index === 0 || sequence > lane[index - 1].sequence));
    }
  });
}
