import assert from "node:assert/strict";
import type { AuditLog } from "../../../src/audit/audit_log.ts";
import { type Factory, suite } from "./subject.ts";

export function auditLogContract(name: string, factory: Factory<AuditLog>) {
  const test = suite(`audit log, ${name}`, factory);

  test("keeps who did what, with before and after", async (audit) => {
    assert.deepEqual(await audit.verify(), { entries: 0 });
    const event = { actor: "cli:jörg", action: "peer.update", subject: "a'\"\n", after: { list: ["\0", 1] } };
    await audit.append(event);
    const [{ time, ...entry }] = await audit.list({ limit: 5 }) as [{ time: string }];
    assert.deepEqual(entry, { id: 1, before: null, ...event });
    assert.equal(new Date(time).toISOString(), time);
  });

  test("pages from the newest, and verifies a long log with odd text in it", async (audit) => {
    const subjects = Array.from({ length: 2000 }, (_, index) => `${index}\0\ud800`);
    await Promise.all(subjects.map((subject) => audit.append({ actor: "node", action: "test", subject })));
    const ids = async (beforeId?: number) => (await audit.list({ limit: 2, beforeId })).map(({ id }) => id);
    assert.deepEqual([await ids(), await ids(1999), await ids(2)], [[2000, 1999], [1998, 1997], [1]]);
    assert.deepEqual(await audit.verify(), { entries: 2000 });
  });
}
