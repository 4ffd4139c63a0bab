import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { sha256 } from "../../support/contracts/peers.ts";
import { LARGE } from "../../support/filled_store.ts";
import { ApiClient } from "../../support/api_client.ts";
import { Lab } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

async function run(...command: string[]) {
  const { code, stderr } = await new TestProcess(command).exited;
  assert.equal(code, 0, stderr);
}

Deno.test("a running node takes up what the sqlite3 shell commits, and not what it rolls back", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const shell = (script: string) => run("sqlite3", "-cmd", ".timeout 10000", hub.database, script);
  const add = (name: string) =>
    `INSERT INTO peers (peer_id, auth_token_hash, scopes) VALUES ('${name}', '${sha256(name)}', 'status:read')`;
  await shell(`BEGIN; ${add("undone")}; ROLLBACK; ${add("kept")}`);
  await until("the new peer is let in", () => new ApiClient(hub.api.url, "kept").status());
  await new ApiClient(hub.api.url, "undone").expect(401, "GET", "/v1/status");
  await shell("UPDATE peers SET enabled = 0 WHERE peer_id = 'site'");
  await agent.api.untilConnected(false);
});

Deno.test("what root sends, rotates and restores belongs to the user who owns the node's folder", async () => {
  assert.equal(Deno.uid(), 0, "This test needs root.");
  await using lab = new Lab();
  const hub = await lab.hub();
  await hub.run(["peer", "add", "site", "--agent"]);
  for (const name of ["run.lock", "use.lock", "spool"]) Deno.removeSync(join(hub.dir, "data", `stowline.${name}`));
  await run("chown", "-R", "65534:65534", hub.dir);
  const backup = join(lab.dir, "b");
  for (
    const args of [["send", "--type", "t", "--to", "site"], ["key", "rotate"], ["backup", backup], ["restore", backup]]
  ) {
    await hub.run(args, { stdin: LARGE });
    const names = readdirSync(hub.dir, { recursive: true, encoding: "utf8" });
    assert.deepEqual(names.filter((name) => Deno.statSync(join(hub.dir, name)).uid !== 65534), [], args[0]);
    assert(names.some((name) => name.includes("data/stowline.spool/")));
  }
});
