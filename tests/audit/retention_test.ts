import assert from "node:assert/strict";
import type { Services } from "../../src/app/services.ts";
import { AUDIT_AGE_MS, AuditRetention } from "../../src/audit/audit_retention.ts";
import { systemClock } from "../../src/base/time/clock.ts";
import { Site } from "../support/stores.ts";

const record = ({ local: { store, audit } }: Services, count: number) =>
  store.db.write((tx) => {
    for (let n = 0; n < count; n++) audit.record(tx, { actor: "test", action: "kv.put", subject: `key-${n}` });
  });

async function prune({ local: { store, audit } }: Services, retention = new AuditRetention(store, audit)) {
  while (await store.db.write((tx) => retention.prune(tx)));
}

Deno.test("the audit log keeps to its share of a small quota, and still verifies", async () => {
  using site = new Site('max_bytes = "1MiB"');
  await using services = await site.open();
  const retention = new AuditRetention(services.local.store, services.local.audit);
  for (let round = 1; round <= 8; round++) {
    await record(services, 1000);
    await prune(services, retention);
    const { entries, after_id, problem } = await services.audit.verify();
    assert.deepEqual([problem, after_id! + entries], [undefined, round * 1000]);
    assert.ok(entries > 600 && entries < 800, `${entries} entries in 64 KiB`);
  }
  assert.throws(() => site.sql("DELETE FROM audit_log WHERE id = (SELECT min(id) FROM audit_log)"), /append-only/);
  site.sql(
    "UPDATE audit_start SET after_id = after_id + 5; DELETE FROM audit_log WHERE id <= (SELECT after_id FROM audit_start)",
  );
  assert.match((await services.audit.verify()).problem!, /where the audit log starts was altered/);
});

Deno.test("entries go by age, not by a jump of the calendar, and a tampering leaves a trace", async () => {
  using site = new Site();
  const ahead = { wallMs: 0, monotonicMs: 0 };
  const clock = {
    ...systemClock,
    wallMs: () => Date.now() + ahead.wallMs,
    monotonicMs: () => performance.now() + ahead.monotonicMs,
  };
  Object.assign(site.runtime, { clock });
  await using services = await site.open();
  await record(services, 5);
  site.sql("DROP TRIGGER audit_log_no_update; UPDATE audit_log SET actor = 'another' WHERE id = 2");
  ahead.wallMs = AUDIT_AGE_MS + 1000;
  await prune(services);
  assert.equal((await services.audit.list({ limit: 10 })).length, 5);

  ahead.monotonicMs = AUDIT_AGE_MS + 1000;
  await record(services, 1);
  await prune(services);
  const left = await services.audit.list({ limit: 10 });
  assert.deepEqual(left.map(({ action, subject }) => `${action} ${subject}`), ["audit.broken entry 2", "kv.put key-0"]);
  assert.deepEqual(await services.audit.verify(), { entries: 2, after_id: 5 });
});
