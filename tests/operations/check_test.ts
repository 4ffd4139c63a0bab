import assert from "node:assert/strict";
import { join } from "node:path";
import { checkStore } from "../../src/operations/check.ts";
import { repairStore } from "../../src/operations/repair/repair.ts";
import { Keys } from "../../src/crypto/keys.ts";
import { generateMasterKey, readKeyFile } from "../../src/crypto/master_key.ts";
import { openForWriting } from "../../src/store/sqlite_database.ts";
import { writeKeyring } from "../../src/store/keyring.ts";
import { MIGRATIONS } from "../../src/store/migration_files.ts";
import { migrate } from "../../src/store/migrations.ts";
import { SEALED_COLUMNS } from "../../src/vault/sealed_values.ts";
import { flipByte } from "../support/files.ts";
import { Lab } from "../support/lab.ts";
import { assertWhole, failedChecks, fill } from "../support/filled_store.ts";
import { Site } from "../support/stores.ts";

const spoolFile = ({ paths }: Site) => join(paths.spool, [...Deno.readDirSync(paths.spool)][0]!.name);
const overwrite = ({ paths }: Site, start: number, end?: number) =>
  Deno.writeFileSync(paths.database, Deno.readFileSync(paths.database).fill(0xff, start, end));

Deno.test("check finds each kind of damage, and names its place", async () => {
  const faults: [string, RegExp, string | ((site: Site) => void)][] = [
    ...SEALED_COLUMNS.map(({ table, column }): [string, RegExp, string] => [
      "values",
      new RegExp(`^${table}\\b.* does not open`),
      `UPDATE ${table} SET ${column} = randomblob(60) WHERE ${column} IS NOT NULL`,
    ]),
    ["spool", /outbox message .*damaged/, (site) => flipByte(spoolFile(site), 1_000_000)],
    ["spool", /outbox message .*missing/, (site) => Deno.removeSync(spoolFile(site))],
    ["spool", /lost its row/, "DELETE FROM spool_files"],
    ["references", /inbox_lanes/, "DELETE FROM inbox_lanes"],
    ["audit", /were removed/, "DELETE FROM audit_head"],
    ["migrations", /was altered/, "UPDATE migrations SET sha256 = ''"],
    ["key", /does not open/, (site) => Deno.writeTextFileSync(site.keyFile, generateMasterKey())],
    ["integrity", /./, (site) => overwrite(site, -4096)],
    ["integrity", /not a database/, (site) => overwrite(site, 0, 100)],
  ];
  for (const [check, problem, fault] of faults) {
    using site = new Site('durability = "relaxed"');
    await fill(site, 20);
    if (typeof fault === "string") site.sql(fault);
    else fault(site);
    assert.match((await failedChecks(site))[check] ?? "", problem, String(fault));
  }
});

Deno.test("a repair sets the counters from the rows", async () => {
  const faults = [
    "UPDATE outbox_lanes SET waiting = 9",
    "UPDATE outbox_lanes SET last_sequence = 1",
    "UPDATE inbox_lanes SET waiting = 0, dead_letters = -1",
  ];
  using site = new Site();
  const contents = await fill(site);
  for (const fault of faults) {
    site.sql(fault);
    assert.deepEqual(Object.keys(await failedChecks(site)), ["counters"], fault);
    const report = await checkStore(site.config, site.runtime);
    assert.deepEqual(await repairStore(site.config, site.runtime, report, "test"), ["counters"]);
    await assertWhole(site, contents);
  }
});

Deno.test("a node refuses a broken list of channels and names the repair, and check works on that store", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  for (const name of "ba") await hub.run(["channel", "add", name]);
  for (const repair of [["channel", "repair"], ["check", "--repair"]]) {
    hub.sql("UPDATE channels SET next = 'b' WHERE name = 'a'");
    const [run, check] = [await hub.try(["run"]), await hub.try(["check"])];
    assert.deepEqual([run.code, check.code], [1, 1]);
    assert.match(run.stderr, /stowline channel repair/);
    assert.match(check.stdout, /channels +failed[^]*values +ok/);
    await hub.run(repair);
  }
  await hub.start();
  assert.equal((await hub.json(["check"])).ok, true);
});

Deno.test("with storage.upgrade = false only `migrate` migrates, and it takes a backup first", async () => {
  await using lab = new Lab();
  using site = new Site("upgrade = false");
  const run = (...args: string[]) => site.spawn(lab, args).exited;
  const json = async (...args: string[]) => JSON.parse((await run(...args, "--json")).stdout);
  assert.match((await run("migrate")).stderr, /There is no store/);
  {
    Deno.mkdirSync(site.paths.dir, { recursive: true });
    using connection = openForWriting(site.paths.database, "relaxed");
    migrate(connection, 0, MIGRATIONS.slice(0, -1));
    connection.transact((tx) => writeKeyring(tx, Keys.create(readKeyFile(site.keyFile).bytes).keyring));
  }
  const pending = [MIGRATIONS.at(-1)!.name];
  const refused = await run("run");
  assert.deepEqual([refused.code, /`stowline migrate`/.test(refused.stderr)], [1, true]);
  assert.deepEqual(await json("migrate", "--dry-run"), { pending, applied: [], backup: null });
  assert.equal((await run("migrate", "--backup", "nowhere/b")).code, 1);
  assert.deepEqual((await json("check")).pending_migrations, pending);

  const { applied, backup } = await json("migrate");
  assert.deepEqual(applied, pending);
  assert.equal((await json("audit", "list")).entries[0].action, "store.migrate");
  assert.match((await run("migrate")).stdout, /up to date/);
  assert.equal((await json("restore", backup)).restored, true);
  assert.deepEqual((await json("migrate", "--dry-run")).pending, pending);
});
