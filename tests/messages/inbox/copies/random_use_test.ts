import assert from "node:assert/strict";
import fc from "fast-check";
import { copyFlaws } from "../../../../src/messages/inbox/copies/copy_repair.ts";
import { listAll, range } from "../../../support/boxes.ts";
import { SEEDED } from "../../../support/properties.ts";
import { LEASE_MS, numbers, openLab, receipts } from "./support.ts";

const NAMES = ["a", "b", "c"];
const anyStep = fc.record({
  kind: fc.constantFrom("send", "send", "claim", "claim", "claim", "settle", "settle", "wait", "retry", "change"),
  count: fc.constantFrom(1, 2, 9, 140),
  pick: fc.nat(1000),
  consumers: fc.subarray(NAMES),
});

Deno.test("whatever is done to a channel, its copies match its messages, and no message vanishes", async () => {
  const property = fc.asyncProperty(fc.array(anyStep, { minLength: 60, maxLength: 60 }), async (steps) => {
    await using lab = await openLab({ consumers: ["a"] }, "[inbox]\nmax_attempts = 2");
    const { hub, hub: { inbox } } = lab;
    const consumed = new Set();
    const open = [];
    let sent = 0;
    for (const { kind, count, pick, consumers } of steps) {
      const current = hub.channels.get("lab").consumers;
      if (kind === "send") {
        await lab.send(range(sent, count), pick % 5 === 0 ? { ttlMs: 500 } : {});
        await lab.send([0], { channel: "between" });
        sent += count;
      } else if (kind === "claim") open.push(await lab.claim(current[pick % current.length], count));
      else if (kind === "settle") {
        for (
          const each of open.splice(pick % open.length, 1).flat().filter((_, index) => index % count < 3).slice(0, 12)
        ) {
          if (pick % 4 === 0) await inbox.nack(receipts([each]), { deadLetter: pick % 8 === 0 });
          else if (await inbox.ack(receipts([each]))) consumed.add(numbers([each])[0]);
        }
      } else if (kind === "wait") {
        hub.time.ms += LEASE_MS;
        if (pick % 2) await hub.store.db.write((tx) => inbox.upkeep.expire(tx));
      } else if (kind === "retry") await inbox.retry({}, "test");
      else await lab.change({ consumers, ordered: pick % 3 > 0 });
      assert.deepEqual(copyFlaws(hub.store.db.reader), []);
    }

    const held = (await listAll(inbox)).filter(({ channel }) => channel === "lab");
    const lanes = (await inbox.lanes()).filter(({ channel }) => channel === "lab");
    assert.equal(lanes.flatMap(({ counts }) => Object.values(counts)).reduce((a, b) => a + b, 0), held.length);
    await lab.change({ consumers: NAMES });
    hub.time.ms += LEASE_MS;
    // The second round is for messages that expire only when they are claimed.
    for (let round = 0; round < 3; round++) {
      await inbox.retry({}, "test");
      for (const name of NAMES) for (const number of await lab.drain(name)) consumed.add(number);
    }
    assert.equal(consumed.size, sent);
    assert.deepEqual((await listAll(inbox)).filter(({ channel }) => channel === "lab"), []);
  });
  await fc.assert(property, { ...SEEDED, numRuns: 6, endOnFailure: true });
});
