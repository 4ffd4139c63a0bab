// A store with something in every sealed column, and the proof that all of it is still there.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { checkStore } from "../../src/operations/check.ts";
import type { Services } from "../../src/app/services.ts";
import { encodeContent } from "../../src/base/message/content.ts";
import { AUDIT_EVENT } from "../../src/base/message/delivery.ts";
import { HistoryIndexer } from "../../src/messages/history/indexer.ts";
import { packReport } from "../../src/sites/packed_report.ts";
import { failing, siteReport } from "./site_report.ts";
import { message, type Site, text, utf8 } from "./stores.ts";

export const SECRET = "a secret that no file may show";
export const LARGE = new Uint8Array(randomBytes(1_100_000));
const hashOf = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest("hex");

export async function fill(site: Site, backlog = 0) {
  await using services = await site.open();
  const { outbox, inbox, kv, vault, self } = services;
  const [doomed] = await outbox.send("test", [message(utf8(SECRET)), message(utf8(SECRET)), message(LARGE)]);
  await outbox.readerFor("hub").settle("default", [{ ...doomed!, outcome: { kind: "rejected", reason: SECRET } }]);
  const content = encodeContent(message(LARGE).heading, utf8(SECRET));
  await inbox.writerFor("hub").accept(
    "in",
    undefined,
    [1, 2].map((n) => ({ id: `in-${n}-${crypto.randomUUID()}`, sequence: n, content })),
  );
  const [claimed] = await inbox.claim({ max: 1, waitMs: 0, leaseMs: 60_000 });
  await inbox.nack([claimed!.receipt], { deadLetter: true, reason: SECRET });
  // A run in each box, the outbox's cut in two by a rejection.
  const numbers = Array.from({ length: 10 }, (_, index) => index + 3);
  const run = await outbox.send("test", numbers.map((n) => message(utf8(`${SECRET} ${n}`), "runs")));
  const rejected = run.slice(0, 4).map((sent) => ({ ...sent, outcome: { kind: "rejected", reason: SECRET } as const }));
  await outbox.readerFor("hub").settle("runs", rejected);
  await inbox.writerFor("hub").accept("runs", undefined, run.map(({ id, sequence }) => ({ id, sequence, content })));
  const [refused] = await outbox.send("test", [{ ...message(utf8(SECRET), "confirmed"), confirm: true }]);
  const report = utf8(JSON.stringify({ kind: "refused", ids: [refused!.id], reason: SECRET }));
  await inbox.writerFor("hub").accept("stowline.outcomes", undefined, [
    { id: crypto.randomUUID(), sequence: 99, content: encodeContent(message(report).heading, report) },
  ]);
  // A copy that is a dead letter, which the history keeps with its reason, and has indexed.
  if (!services.channels.get("kept")) {
    await services.channels.add("kept", { consumers: ["ehr"], keep_ms: 86_400_000 }, "test");
  }
  await inbox.writerFor("hub").accept("kept", undefined, [{ id: crypto.randomUUID(), sequence: 100, content }]);
  const [copy] = await inbox.claim({ max: 1, waitMs: 0, leaseMs: 60_000, channels: ["kept"], consumer: "ehr" });
  await inbox.nack([copy!.receipt], { deadLetter: true, reason: SECRET });
  const { db, keys } = services.local.store;
  await db.write((tx) => new HistoryIndexer(keys).step(tx));
  await kv.namespace("n", "test").put(utf8("k"), utf8(SECRET));
  await services.local.siteReports.takeFromBundle("ward", packReport(siteReport(failing("printer", SECRET))));
  await vault.put("erp", utf8(SECRET), "test");
  await self.update("create", "test", () => ({ id: "site", token: "token-of-this-site" }));
  await outbox.send("test", Array.from({ length: backlog }, () => message(LARGE.subarray(0, 1000), "backlog")));
  return await contentsOf(services);
}

export async function contentsOf({ outbox, inbox, kv, vault, self }: Services) {
  const messages = [];
  for (
    const [box, channel] of [[outbox, "default"], [inbox, "in"], [outbox, "runs"], [inbox, "runs"], [
      inbox,
      "kept",
    ]] as const
  ) {
    for (const { id, status, reason, heading } of (await box.list({ channel }, 100)).messages) {
      const payload = hashOf(Buffer.concat(await Array.fromAsync(await box.reveal(id, "test"))));
      messages.push({ id, status, reason, heading, payload });
    }
  }
  const lanes = (await outbox.lanes()).filter(({ channel }) => channel !== AUDIT_EVENT).map(({ counts }) => counts);
  const [value, secret] = [text(await kv.namespace("n").get(utf8("k"))), text(vault.get("erp"))];
  const confirmed = (await outbox.list({ channel: "confirmed" }, 100)).messages;
  const outcomes = await Promise.all(confirmed.map(async ({ id }) => (await outbox.find(id))!.outcome));
  return { messages, outcomes, lanes, value, secret, self: self.get() };
}

/** It opens, holds exactly `expected`, and passes every check. Returns its key's version. */
export async function assertWhole(site: Site, expected: Awaited<ReturnType<typeof contentsOf>>) {
  await using services = await site.open();
  assert.deepEqual(await contentsOf(services), expected);
  assert.deepEqual(await failedChecks(site), {});
  const { version } = services.local.store.keys.keyring;
  // Each rotation's event is there if, and only if, the rotation is.
  const audited = (await services.audit.list({ limit: 1000 })).filter(({ action }) => action === "key.rotate");
  const queued = (await services.outbox.list({ channel: AUDIT_EVENT }, 1000)).messages;
  assert.deepEqual([audited.length, queued.length], [version - 1, version - 1]);
  return version;
}

export async function failedChecks(site: Site) {
  const { checks } = await checkStore(site.config, site.runtime);
  return Object.fromEntries(checks.filter(({ status }) => status !== "ok").map((c) => [c.name, c.problems.join("\n")]));
}

/** The names of the files under a folder that have these bytes. Closing a file drops this process's SQLite locks. */
export function filesWith(dir: string, needle: Uint8Array | string) {
  return readdirSync(dir, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile() && Buffer.from(Deno.readFileSync(join(entry.parentPath, entry.name))).includes(Buffer.from(needle))
  ).map(({ name }) => name);
}
