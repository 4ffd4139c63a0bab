import assert from "node:assert/strict";
import { sql } from "../../src/store/sql.ts";
import { discardDamagedValues } from "../../src/vault/discard.ts";
import { openSealed } from "../../src/vault/sealed_values.ts";
import { deliver, listAll, openBoxes } from "../support/boxes.ts";
import { message, utf8 } from "../support/stores.ts";

Deno.test("a repair drops a dead letter's damaged reason and keeps the message, with copies or without", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const { inbox, store: { db, keys } } = hub;
  await hub.channels.add("copied", { consumers: ["ehr"] }, "test");
  await site.outbox.send("app", ["plain", "copied"].map((channel) => message(utf8("order"), channel)));
  await deliver(site, hub);
  for (const consumer of [undefined, "ehr"]) {
    const [{ receipt }] = await inbox.claim({ max: 1, waitMs: 0, leaseMs: 1000, consumer });
    await inbox.nack([receipt], { deadLetter: true, reason: "no" });
  }
  for (const table of ["inbox", "inbox_copies"]) {
    const damage = sql(`UPDATE ${table} SET sealed_reason = zeroblob(60) WHERE sealed_reason IS NOT NULL`, []);
    await db.write((tx) => tx.run(damage));
  }
  assert.equal((await db.write((tx) => discardDamagedValues(tx, keys))).length, 2);
  assert.deepEqual([...openSealed(db.reader, keys)].filter(([, plain]) => !plain), []);
  const left = await listAll(inbox, "dead_letter");
  assert.deepEqual(left.map(({ channel, reason }) => [channel, reason]), [["plain", null], ["copied", null]]);
});
