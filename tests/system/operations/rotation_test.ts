import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { rotateByHand } from "../../../src/operations/keys/rotate_by_hand.ts";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";
import { MIGRATIONS } from "../../../src/store/migration_files.ts";
import { SEALED_COLUMNS } from "../../../src/vault/sealed_values.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { assertWhole, failedChecks, filesWith, fill, LARGE } from "../../support/filled_store.ts";
import { message, Site } from "../../support/stores.ts";

const rotate = (site: Site) => rotateByHand(site.config, site.runtime, { actor: "test", progress: () => {} });

/** Puts a new key in the key file, and returns the previous one. */
function changeKey(keyFile: string) {
  const old = Deno.readTextFileSync(keyFile);
  Deno.writeTextFileSync(keyFile, generateMasterKey());
  return old;
}

Deno.test("the list of sealed columns has every one in the schema, and the tests' store fills each", async () => {
  using db = new DatabaseSync(":memory:");
  for (const { script } of MIGRATIONS) db.exec(script);
  const inSchema = db.prepare(
    `SELECT t.name || '.' || c.name AS name FROM sqlite_schema t, pragma_table_info(t.name) c
     WHERE t.type = 'table' AND c.name GLOB 'sealed*'`,
  ).all().map(({ name }) => name);
  assert.deepEqual(
    [...SEALED_COLUMNS.map(({ table, column }) => `${table}.${column}`), "keyring.sealed_secret"].sort(),
    [...inSchema, "credentials.data"].sort(),
  );
  using site = new Site();
  await fill(site);
  await using services = await site.open();
  for (const { count } of SEALED_COLUMNS) assert(services.local.store.db.reader.get(count)!.count > 0, count.text);
});

Deno.test("a rotation by hand keeps everything, replaces the key file, and the old key no longer opens", async () => {
  using site = new Site();
  const contents = await fill(site, 50);
  Deno.renameSync(site.keyFile, `${site.dir}/real.key`);
  Deno.symlinkSync("real.key", site.keyFile);
  const old = Deno.readTextFileSync(site.keyFile);
  const { old_key_file, damaged } = await rotate(site);
  assert.deepEqual([Deno.readTextFileSync(old_key_file!), damaged], [old, 0]);
  assert(Deno.lstatSync(site.keyFile).isSymlink);
  assert.equal(Deno.statSync(site.keyFile).mode! & 0o777, 0o600);
  await rotate(site);
  assert.equal(await assertWhole(site, contents), 3);
  site.env.CA_MASTER_KEY = old;
  await assert.rejects(site.open(), { code: "bad_key" });
  await assert.rejects(rotate(site), /CA_MASTER_KEY cannot be changed from here/);
});

Deno.test("a damaged value is reported, and holds up no rotation", async () => {
  using site = new Site();
  await fill(site);
  site.sql("UPDATE outbox SET sealed = x'' WHERE sequence = 2; UPDATE credentials SET iv = x'00'");
  const before = await failedChecks(site);
  assert.equal((await rotate(site)).damaged, 2);
  assert(site.logged.some((line) => /damaged.*credentials\/erp/.test(line)));
  assert.deepEqual(await failedChecks(site), before);
});

Deno.test("a rotation that fails half way changes nothing", async () => {
  using site = new Site();
  const [contents, key] = [await fill(site), Deno.readTextFileSync(site.keyFile)];
  site.sql("CREATE TRIGGER fault BEFORE UPDATE ON spool_files BEGIN SELECT RAISE(ABORT, 'planted'); END");
  await assert.rejects(rotate(site), /planted/);
  assert.deepEqual([await assertWhole(site, contents), Deno.readTextFileSync(site.keyFile)], [1, key]);
  site.sql("DROP TRIGGER fault");
  await rotate(site);
  assert.equal(await assertWhole(site, contents), 2);
});

Deno.test("a rotation that ended before its key file was renamed is finished by the next open", async () => {
  using site = new Site();
  const contents = await fill(site);
  const { old_key_file } = await rotate(site);
  const key = Deno.readTextFileSync(site.keyFile);
  Deno.renameSync(site.keyFile, `${site.keyFile}.pending`);
  Deno.copyFileSync(old_key_file!, site.keyFile);
  assert.deepEqual(await failedChecks(site), {});
  assert.deepEqual([await assertWhole(site, contents), Deno.readTextFileSync(site.keyFile)], [2, key]);
});

Deno.test("CA_MASTER_KEY_OLD rotates at start-up, leaves no old salt, and the event reaches the hub", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub)).start();
  await agent.api.send("from before");
  await agent.api.send(LARGE);
  const [{ salt, sealed_secret, sealed }] = agent.sql("SELECT * FROM keyring, outbox LIMIT 1") as Record<
    string,
    Uint8Array
  >[];
  const traces = () => [salt, sealed_secret, sealed].flatMap((bytes) => filesWith(agent.dir, bytes));
  // The salt and the secret are also in the spare keyring.
  assert.equal(traces().length, 5);

  // The new key is staged while the node still runs under the old one.
  const env = { CA_MASTER_KEY_OLD: changeKey(`${agent.dir}/master.key`) };
  const beside = await agent.run(["send", "--type", "test"], { env, stdin: "beside" });
  assert.match(beside.stderr, /still under CA_MASTER_KEY_OLD/);
  assert.match((await agent.try(["key", "rotate"], { env })).stderr, /already running.*Stop it first/);
  await agent.kill();
  const refusals = [
    [{}, /does not open.*set CA_MASTER_KEY_OLD/],
    [{ CA_MASTER_KEY_OLD: generateMasterKey() }, /Nor does the one in CA_MASTER_KEY_OLD/],
    [{ CA_MASTER_KEY_OLD_FILE: "master.key" }, /identical/],
  ] as const;
  for (const [env, reason] of refusals) {
    const { code, stderr } = await agent.try(["run"], { env });
    assert.deepEqual([code, reason.test(stderr)], [1, true], stderr);
  }

  await agent.start({ env });
  assert.deepEqual(traces(), []);
  assert.equal((await agent.run(["audit", "verify"], { env })).stderr, "");
  await agent.stop();
  assert.match((await agent.run(["key", "rotate"], { env })).stdout, /was already under the new key, version 2/);
  await agent.start({ env });
  assert.match(agent.process.stderr, /no longer needed/);

  // A hub has nobody to tell, and keeps the certificate that its agents pinned.
  const { key } = await hub.json(["key", "generate"]);
  assert.match((await hub.run(["key", "rotate", "--new-key", "-"], { stdin: key })).stderr, /Re-sealed 1 of 1 value/);
  assert.equal(Deno.readTextFileSync(`${hub.dir}/master.key`).trim(), key);
  assert.deepEqual(hub.sql("SELECT message_id FROM outbox UNION SELECT message_id FROM inbox"), []);
  await hub.start({ env: { CA_MASTER_KEY_OLD_FILE: "since-deleted.key" } });
  const { default: ordinary, "stowline.audit": events } = Object.groupBy(await hub.api.receive(4), (m) => m.channel);
  assert.deepEqual(ordinary!.map((m) => m.text ?? m.payload), ["from before", LARGE, "beside"]);
  const { action, after } = JSON.parse(events![0].text);
  assert.deepEqual([events!.length, events![0].type, action, after], [1, "stowline.audit", "key.rotate", {
    key_version: 2,
  }]);
});

Deno.test("SIGKILL at moments spread over a rotation leaves a store that opens whole", async () => {
  await using lab = new Lab();
  using site = new Site();
  const contents = await fill(site, 1000);
  const started = async () => {
    const process = site.spawn(lab, ["key", "rotate"]);
    while (!process.stderr && !process.hasExited) await new Promise((resolve) => setTimeout(resolve, 1));
    assert.match(process.stderr, /Re-sealed 0 of/);
    return { process, atMs: performance.now() };
  };
  const whole = await started();
  await whole.process.exited;
  const durationMs = performance.now() - whole.atMs;
  let [version, undone] = [2, 0];
  for (const share of [0, 0.25, 0.5, 0.7, 0.8, 0.9]) {
    const { process } = await started();
    await new Promise((resolve) => setTimeout(resolve, share * durationMs));
    await process.kill();
    const now = await assertWhole(site, contents);
    undone += Number(now === version);
    version = now;
  }
  assert(undone > 0, "No kill fell inside the transaction.");
});

Deno.test("the memory of a rotation does not grow with the backlog", async () => {
  await using lab = new Lab();
  using site = new Site('durability = "relaxed"');
  const peakMib = async (addedMib: number) => {
    {
      await using services = await site.open();
      const mib = Array.from({ length: 16 }, () => message(LARGE.subarray(0, 65_536)));
      for (let count = 0; count < addedMib; count++) await services.outbox.send("test", mib);
    }
    const process = site.spawn(lab, ["key", "rotate"]);
    let peakKib = 0;
    await until("it has ended", () => {
      if (process.hasExited) return true;
      peakKib = Number(/VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/${process.pid}/status`))![1]);
    }, 120_000);
    assert.equal((await process.exited).code, 0);
    return peakKib / 1024;
  };
  const [small, large] = [await peakMib(24), await peakMib(64)];
  assert(small > 20 && large < small + 32, `${small} MiB, then ${large} MiB with 64 MiB more`);
});
