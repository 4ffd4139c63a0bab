import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { flipBit, leavesOf } from "../../support/damage.ts";
import { idsOf } from "../../support/fill.ts";
import { Lab } from "../../support/lab.ts";

Deno.test("damage to the store is reported, repaired, and holds up nothing that is whole", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  const data = join(agent.dir, "data");
  const database = join(data, "stowline.db");
  const kinds = async () => (await agent.json(["status"])).problems.map(({ kind }: { kind: string }) => kind);
  const sent = [];
  await agent.start();
  for (let n = 0; n < 30; n++) sent.push(await agent.api.send(new Uint8Array(1500)));

  await t.step("a zeroed frame in the WAL is reported until a repair clears it", async () => {
    await agent.kill();
    const kept = [`${database}-wal`, `${database}-shm`, database].map((path) =>
      [path, Deno.readFileSync(path)] as const
    );
    const wal = kept[0]![1].slice();
    const frameBytes = 24 + new DataView(wal.buffer).getUint32(8);
    Deno.writeFileSync(`${database}-wal`, wal.fill(0, wal.length - 12 * frameBytes, wal.length - 11 * frameBytes));
    assert.ok((await kinds()).includes("wal_cut"));
    assert.match(await agent.try(["check", "--repair"]).then(({ stdout }) => stdout), /Cleared .* last known commit/);
    for (const [path, bytes] of kept) Deno.writeFileSync(path, bytes);
    assert.ok(!(await kinds()).includes("wal_cut"));
  });

  await t.step("a node repairs a wiped page by itself, names what is gone, and sends the rest", async () => {
    const { pgoffset, pgsize } = leavesOf(database, "outbox")[2]!;
    Deno.writeFileSync(database, Deno.readFileSync(database).fill(0, pgoffset, pgoffset + pgsize));
    flipBit(database, leavesOf(database, "peers")[0]!.pgoffset, 2);
    await Promise.all([agent.start(), hub.start()]);
    const { warnings } = await agent.api.status();
    const [, count, first, last = first] =
      /Gone from the outbox for hub\/default: (\d+) .* sequences (\d+)(?: to (\d+))?/
        .exec(warnings.join())!;
    const whole = sent.filter(({ sequence }) => sequence < Number(first) || sequence > Number(last));
    assert.equal(whole.length + Number(count), sent.length);
    assert.deepEqual(idsOf(await hub.api.receive(whole.length)), idsOf(whole));
    assert.ok(existsSync(join(/damaged store is in (\S+)\. /.exec(warnings.join())![1]!, "stowline.db")));
    assert.equal((await agent.json(["check", "--repair"])).ok, true);
    await agent.stop();
  });

  await t.step("status speaks when the database does not open, and a repair brings it back", async () => {
    flipBit(database, 3, 0);
    const { code, stdout } = await agent.try(["status", "--json"]);
    assert.deepEqual([code, JSON.parse(stdout).problems[0].kind], [1, "store_damaged"]);
    assert.match(await agent.try(["check", "--repair"]).then(({ stdout }) => stdout), /Nothing was lost/);
    assert.ok(!(await kinds()).includes("store_damaged"));
  });
});

Deno.test("a node never starts on a store that is not its own, and a restore says whom it lets in", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const data = join(hub.dir, "data");
  await hub.run(["backup", "b"]);
  await hub.run(["peer", "remove", "admin"]);
  assert.deepEqual((await hub.json(["restore", "b"])).readmitted, [{ kind: "peer", name: "admin", since: "removed" }]);

  Deno.renameSync(data, `${data}-away`);
  for (const args of [["run"], ["status"], ["check"], ["doctor", "--offline"]]) {
    const { code, stdout, stderr } = await hub.try(args);
    assert.deepEqual([code, existsSync(data)], [1, false], args[0]);
    assert.match(stdout + stderr, /There is no store in .*data, and this node has had one/);
  }
  await hub.run(["restore", "--empty"]);
  await hub.run(["status"]);
  Deno.renameSync(data, `${data}-new`);
  Deno.renameSync(`${data}-away`, data);
  assert.match((await hub.try(["status"])).stderr, /is not the one that this node has had/);
});
