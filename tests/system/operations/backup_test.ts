import assert from "node:assert/strict";
import { join } from "node:path";
import fc from "fast-check";
import { restore } from "../../../src/operations/restore.ts";
import { rotateByHand } from "../../../src/operations/keys/rotate_by_hand.ts";
import { encodeContent } from "../../../src/base/message/content.ts";
import { systemClock } from "../../../src/base/time/clock.ts";
import { backUp } from "../../../src/store/backup.ts";
import { flipByte } from "../../support/files.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { assertWhole, contentsOf, failedChecks, filesWith, fill, LARGE, SECRET } from "../../support/filled_store.ts";
import { message, Site, utf8 } from "../../support/stores.ts";

const namesIn = (dir: string) => [...Deno.readDirSync(dir)].map(({ name }) => name).sort();
const take = async (site: Site, name = "b") => (await backUp(site.paths, join(site.dir, name), systemClock)).file;
const put = (site: Site, file: string, more = {}) =>
  restore(site.config, site.runtime, file, { actor: "test", force: false, dryRun: false, ...more });

Deno.test("a backup shows no secret, and restores on a new machine, without what was half received", async () => {
  using site = new Site();
  const contents = await fill(site);
  {
    await using services = await site.open();
    const offer = { id: "half", sequence: 1, content: encodeContent(message(LARGE).heading, new Uint8Array(0)) };
    const transfer = await services.inbox.writerFor("hub").begin("in", offer, {
      size: 2e6,
      sha256: new Uint8Array(32),
    });
    assert("write" in transfer);
    await transfer.write(LARGE);
    await transfer.suspend();
  }
  const file = await take(site);
  assert.deepEqual([filesWith(site.dir, SECRET), Deno.statSync(file).mode! & 0o777], [[], 0o600]);

  using other = new Site();
  await assert.rejects(put(other, file), { code: "bad_key" });
  Deno.copyFileSync(site.keyFile, other.keyFile);
  assert.equal((await put(other, file)).kept, null);
  await assertWhole(other, contents);
  assert.deepEqual([namesIn(site.paths.spool).length, namesIn(other.paths.spool).length], [2, 1]);
});

Deno.test("a restore keeps the store that it replaces, and re-seals a backup from before a rotation", async () => {
  using site = new Site();
  const contents = await fill(site);
  const file = await take(site);
  const later = await fill(site);
  const { old_key_file } = await rotateByHand(site.config, site.runtime, { actor: "test", progress: () => {} });
  await assert.rejects(put(site, file), /set CA_MASTER_KEY_OLD/);
  site.env.CA_MASTER_KEY_OLD_FILE = old_key_file!;
  const { kept } = await put(site, file);
  delete site.env.CA_MASTER_KEY_OLD_FILE;
  assert.equal(await assertWhole(site, contents), 2);

  Deno.renameSync(kept!, `${site.dir}/kept`);
  Deno.removeSync(site.paths.dir, { recursive: true });
  Deno.renameSync(`${site.dir}/kept`, site.paths.dir);
  await assertWhole(site, later);
});

Deno.test("a backup with any byte changed, or cut short, replaces nothing", async () => {
  using site = new Site();
  await fill(site);
  const [whole, bad] = [Deno.readFileSync(await take(site)), join(site.dir, "bad")];
  const contents = await fill(site);
  const offsets = fc.oneof(fc.nat(whole.length - 1), fc.nat(200).map((back) => whole.length - 1 - back));
  const property = fc.asyncProperty(offsets, fc.boolean(), async (offset, cut) => {
    Deno.writeFileSync(bad, cut ? whole.subarray(0, offset) : whole);
    if (!cut) flipByte(bad, offset);
    await assert.rejects(put(site, bad, { force: true }), { kind: "serialization" });
  });
  await fc.assert(property, { seed: 3, numRuns: 60, examples: [[0, true], [0, false]] });
  await assertWhole(site, contents);
  assert.deepEqual(namesIn(site.paths.dir).filter((name) => /\.(restor\w+|replaced.*)$/.test(name)), []);
});

Deno.test("a backup of a store that had lost a file says so, and is restored only by force", async () => {
  using site = new Site();
  await fill(site);
  Deno.removeSync(join(site.paths.spool, namesIn(site.paths.spool)[0]!));
  const { file, missing_files } = await backUp(site.paths, join(site.dir, "b"), systemClock);
  assert.equal(missing_files, 1);
  await assert.rejects(put(site, file), /is missing.*--force/);
  await put(site, file, { force: true });
  assert.deepEqual(Object.keys(await failedChecks(site)), ["spool"]);
});

Deno.test("a damaged database gives no backup, and a restore replaces it", async () => {
  using site = new Site();
  const contents = await fill(site, 100);
  const file = await take(site);
  const bytes = Deno.readFileSync(site.paths.database);
  Deno.writeFileSync(site.paths.database, bytes.fill(0xff, bytes.length - 3 * 4096));
  await assert.rejects(take(site, "second"), /stowline check/);
  assert.deepEqual(namesIn(site.dir), ["b", "data", "master.key", "stowline.toml", "stowline.toml.stowline.marker"]);
  await put(site, file);
  await assertWhole(site, contents);
});

Deno.test("backups are whole while large messages come and go, and writes go on during the copy", async () => {
  using site = new Site('durability = "relaxed"');
  await fill(site, 4000);
  await using node = await site.open("node");
  const { outbox } = node;
  const state = { running: true, duringCopy: 0, churned: 0 };
  const churn = async (payload: Uint8Array) => {
    while (state.running) {
      const [{ id }] = await outbox.send("test", [message(payload, "churn")]) as [{ id: string }];
      state.duringCopy += Number(namesIn(site.dir).some((name) => name.endsWith(".partial-journal")));
      await outbox.purge({ ids: [id] }, "test");
      state.churned += Number(payload === LARGE);
    }
  };
  const writers = [LARGE, LARGE, LARGE, utf8("small")].map(churn);
  const backups = [];
  try {
    while (backups.length < 3 || state.churned < 10 || (state.duringCopy === 0 && backups.length < 20)) {
      backups.push(await backUp(site.paths, join(site.dir, `b${backups.length}`), systemClock));
    }
  } finally {
    state.running = false;
    await Promise.all(writers);
  }
  assert(state.duringCopy > 0, "Nothing was written while SQLite was copying.");
  assert(backups.every(({ missing_files }) => missing_files === 0));
  for (const { file } of backups.slice(-3)) assert.equal((await put(site, file, { dryRun: true })).restored, false);
  await assert.rejects(put(site, backups[0]!.file), /already running/);
  await contentsOf(node);
});

Deno.test("a restored agent sends again what it held then, and the hub keeps one copy and takes new ones", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub)).start();
  await agent.api.send("held");
  await agent.api.send(LARGE);
  assert.equal((await agent.json(["backup", "b"])).spool_files, 1);
  const refusals = [
    [["backup", "b"], /exists.*--force/],
    [["backup", "--force", "master.key"], /is not a backup/],
    [["backup", "nowhere/b"], /cannot be written \(ENOENT\)/],
    [["restore", "b"], /already running.*Stop it first/],
    [["restore", "--dry-run", "stowline.toml"], /not a Stowline backup/],
  ] as const;
  for (const [args, reason] of refusals) {
    const { code, stderr } = await agent.try([...args]);
    assert.deepEqual([code, reason.test(stderr)], [1, true], stderr);
  }
  await agent.run(["backup", "--force", "b"]);
  const forgotten = await agent.api.send("sent after the backup");
  await hub.start();
  assert.equal((await hub.api.receive(3)).length, 3);
  await agent.stop();

  await agent.run(["restore", "b"]);
  await agent.start();
  assert.equal((await agent.api.send("new")).sequence, forgotten.sequence);
  await agent.api.untilDrained();
  assert.deepEqual((await hub.api.receive(1)).map(({ text }) => text), ["new"]);
  assert.equal((await agent.json(["audit", "list"])).entries[0].action, "store.restore");
});

Deno.test("the schedule keeps the newest backups and nobody else's files, and reports a failure", async () => {
  await using lab = new Lab();
  const hub = await lab.hub({ backup: { every: "1s", keep: 2 } });
  const dir = join(hub.dir, "backups");
  Deno.writeTextFileSync(dir, "a file is in the way");
  await hub.start();
  await until("it warns", async () => /scheduled backup failed/.test((await hub.api.status()).warnings.join()));
  Deno.removeSync(dir);
  Deno.mkdirSync(dir, { recursive: true });
  const planted = ["mine.backup", "other-000001-20200101T000000Z.backup"];
  const stale = "stowline-000000-20990101T000000Z.backup";
  for (const name of [...planted, stale, `${stale}.0123abcd.partial`]) Deno.writeTextFileSync(join(dir, name), "");
  await until("two are taken", () => hub.log.split("took a backup").length > 2);
  assert.deepEqual((await hub.api.status()).warnings, []);
  await hub.stop();
  const names = namesIn(dir);
  assert.deepEqual([names.slice(0, 2), names.length, names.includes(stale)], [planted, 4, false]);
  await hub.run(["restore", "--dry-run", join(dir, names.at(-1)!)]);

  hub.configure({ backup: { every: "30d" } });
  await (await hub.start()).api.status();
  await hub.stop();
  assert.deepEqual(namesIn(dir), names);
});
