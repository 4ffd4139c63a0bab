import assert from "node:assert/strict";
import { range } from "../../../support/boxes.ts";
import { LEASE_MS, numbers, openLab, receipts } from "./support.ts";

for (const consumer of [undefined, "ehr"]) {
  const policy = { ordered: false, consumers: consumer ? [consumer] : [] };
  const whose = consumer ? "a consumer's workers" : "workers";

  Deno.test(`${whose} claim from one lane at once, and a message that is given back holds up no other`, async () => {
    await using lab = await openLab(policy);
    const { inbox, time } = lab.hub;
    await lab.send(range(1, 10));
    const claims = [await lab.claim(consumer, 1), await lab.claim(consumer, 1), await lab.claim(consumer, 3)];
    assert.deepEqual(claims.map(numbers), [[1], [2], [3, 4, 5]]);
    time.ms += 1;
    await inbox.nack(receipts(claims[0]), { retryAfterMs: 500 });
    await inbox.nack(receipts(claims[1]));
    assert.deepEqual(numbers(await lab.claim(consumer, 5)), range(6, 5));
    assert.deepEqual((await lab.claim(consumer)).map(({ sequence, attempt }) => [sequence, attempt]), [[2, 2]]);
    assert.deepEqual(await lab.claim(consumer), []);
    time.ms += 500;
    assert.deepEqual((await lab.claim(consumer)).map(({ sequence, attempt }) => [sequence, attempt]), [[1, 1]]);
  });

  Deno.test(`of the messages that ${whose} die with, only the one at fault becomes a dead letter`, async () => {
    await using lab = await openLab(policy, "[inbox]\nmax_attempts = 4");
    await lab.send(range(1, 30));
    const consumed = [];
    for (let claimed; (claimed = await lab.claim(consumer, 10)).length > 0;) {
      if (numbers(claimed).includes(7)) lab.hub.time.ms += LEASE_MS;
      else if (await lab.hub.inbox.ack(receipts(claimed))) consumed.push(...numbers(claimed));
    }
    assert.deepEqual(consumed.slice(0, 20), range(11, 20));
    assert.equal(new Set(consumed).size, 29);
    assert.deepEqual(await lab.held(), [`7 ${consumer ?? "-"} dead_letter`]);
  });
}

Deno.test("ordered can change while messages wait, and dead letters stay", async () => {
  await using lab = await openLab({});
  const { inbox } = lab.hub;
  await lab.send(range(1, 6));
  await inbox.nack(receipts(await lab.claim(undefined, 1)), { deadLetter: true });
  await lab.change({ ordered: false });
  const [second, third] = [await lab.claim(undefined, 1), await lab.claim(undefined, 1)];
  await inbox.nack(receipts(third), { deadLetter: true });
  await lab.change({ ordered: true });
  assert.deepEqual(await lab.claim(), []);
  assert.deepEqual((await inbox.lanes()).map(({ counts }) => counts), [{ ready: 3, leased: 1, dead_letter: 2 }]);
  await inbox.ack(receipts(second));
  assert.equal(await inbox.retry({}, "test"), 2);
  assert.deepEqual(await lab.drain(), [1, 3, 4, 5, 6]);
  assert.deepEqual(lab.hub.read("SELECT id FROM inbox_queues"), []);
});
