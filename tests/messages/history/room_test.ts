import assert from "node:assert/strict";
import { forgottenEarlySince } from "../../../src/messages/forgotten_early.ts";
import { consumeAll, deliver, openBoxes, range } from "../../support/boxes.ts";
import { found, openKeeping, order, pass, tidy } from "./kept.ts";

const QUOTA = 'max_bytes = "4MiB"';
const payload = new Uint8Array(2000);

/** Sends until the store refuses. Returns how many it took. */
async function fill({ outbox }, channel = "other") {
  for (let count = 0;; count += 10) {
    const refusal = await outbox.send("test", range(0, 10).map((n) => order(n, { channel, payload }))).catch((error) =>
      error
    );
    if (refusal.code === "store_full") return count;
  }
}

Deno.test("history: it gives way, the oldest first, before any message is refused", async () => {
  await using site = await openKeeping({}, QUOTA);
  await using hub = await openKeeping({}, QUOTA);
  for (const first of range(0, 60)) await pass(site, hub, 50 * first, 50, { payload });
  for (const boxes of [site, hub]) {
    const kept = await found(boxes);
    assert(kept.length > 500 && kept.length < 2000, String(kept.length));
    assert.deepEqual(kept, range(3000 - kept.length, kept.length).reverse());
    assert.deepEqual(forgottenEarlySince(boxes.store.db.reader, 0).map(({ what, count }) => [what, count]), [[
      "history",
      3000 - kept.length,
    ]]);
    await tidy(boxes);
    assert(!boxes.store.db.space.isNearlyFull());
  }

  await using plain = await openBoxes(QUOTA);
  assert(await fill(site) >= 0.95 * await fill(plain));
  assert.deepEqual(site.rows("history"), []);
  await hub.outbox.send("test", [order(0, { payload: new Uint8Array(2_000_000) })]);
  assert((await found(hub)).length > 0);
});

Deno.test("history: a message that can never fit costs it nothing, and a full store drains", async () => {
  await using site = await openKeeping({}, QUOTA);
  await using hub = await openBoxes();
  await pass(site, hub, 0, 100, { payload });
  await assert.rejects(site.outbox.send("test", [order(0, { payload: new Uint8Array(5_000_000) })]), /never fit/);
  assert.equal((await found(site)).length, 100);
  const count = await fill(site, "lab");
  await deliver(site, hub);
  assert.equal((await consumeAll(hub)).length, count);
});
