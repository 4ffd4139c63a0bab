import assert from "node:assert/strict";
import { hostname } from "node:os";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { decodeJoinToken } from "../../../src/peers/join_token.ts";
import { ApiClient } from "../../support/api_client.ts";
import { startHttpProxy } from "../../support/http_proxy.ts";
import { Lab, TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";

Deno.test("enrol: one image with one token serves several sites", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const made = await hub.json(["fleet", "token", "--group", "wards", "--uses", "3"]);
  const uses = async () => (await hub.json(["fleet", "token", "list"])).tokens.map(({ uses }) => uses);
  const fromImage = async (folder: string, tunnel = {}) => {
    const site = new TestNode(lab, join(lab.dir, folder), await reservePort());
    Deno.mkdirSync(site.dir);
    Deno.writeTextFileSync(join(site.dir, "join.token"), made.join_token);
    Deno.writeTextFileSync(
      site.config,
      '[tunnel]\njoin_file = "join.token"\nredial_max = "200ms"\n[storage]\ndir = "data"\n',
    );
    site.configure({ api: { listen: `127.0.0.1:${site.apiPort}` }, tunnel });
    return await site.start();
  };
  const untilIn = (name: string) =>
    until(
      `${name} is connected`,
      async () => (await hub.api.status()).agents.find(({ peer_id, connected }) => peer_id === name && connected),
    );
  const untilRefused = async (site: TestNode, cause: RegExp) => {
    await until("the site is refused", () => cause.test(site.log));
    await until("the status says why", async () => cause.test((await site.try(["status"])).stdout));
  };
  const first = await fromImage("first");

  await t.step("a site takes messages before it has enrolled, and enrols under its host name", async () => {
    await first.run(["send", "--type", "t"], { stdin: "early" });
    await hub.start();
    const [{ from, text }] = await hub.api.receive(1);
    assert.deepEqual([from, text], [hostname(), "early"]);
    assert.deepEqual((await hub.json(["peer", "show", hostname()])).groups, ["wards"]);
    const bundle = join(lab.dir, "first.bundle");
    await first.run(["export", bundle]);
    await hub.run(["import", bundle]);
  });

  await t.step("the token is no login, and is on no disk", async () => {
    const { fleet_token: secret, url, fingerprint } = decodeJoinToken(made.join_token);
    await new ApiClient(hub.api.url, secret).expect(401, "GET", "/v1/status");
    const other = await lab.hub({}, "other");
    const { join_token } = await other.json(["fleet", "token"]);
    const stranger = { url, fingerprint, fleet_token: decodeJoinToken(join_token).fleet_token };
    const asLogin = { url, fingerprint, peer_id: "x", token: secret, bundle_key: "0".repeat(64) };
    const encode = (version: number, fields: object) => `stowline${version}.${btoa(JSON.stringify(fields))}`;
    const site = await (await lab.node("stranger", ["agent", "--join", encode(2, stranger)])).start();
    await untilRefused(site, /does not know this agent's fleet token/);
    await site.run(["join", encode(1, asLogin)]);
    await untilRefused(site, /refused this agent's credentials/);
    await site.stop();
    for (const file of [hub, first].flatMap(({ database }) => [database, `${database}-wal`])) {
      assert(!new TextDecoder("latin1").decode(Deno.readFileSync(file)).includes(secret), file);
    }
    assert(![hub.log, first.log].join().includes(secret));
  });

  await t.step(
    "a clone is told that its name is in use, and enrols over WebSocket and a proxy with another",
    async () => {
      await using proxy = await startHttpProxy();
      const clone = await fromImage("clone", { transport: "websocket", proxy: proxy.url.href, no_proxy: "" });
      await untilRefused(clone, /is in use.*tunnel\.name/);
      clone.configure({ tunnel: { name: "ward-2" } });
      assert.equal((await untilIn("ward-2")).transport, "websocket");
      assert(proxy.tunnels.length > 0);
      await clone.stop();
    },
  );

  await t.step("a site that is killed before it stores the answer finishes on its next start", async () => {
    // The hub cannot commit while its store is locked, so the site has asked and has no answer.
    const lock = new DatabaseSync(hub.database, { timeout: 10_000 });
    lock.exec("BEGIN IMMEDIATE");
    const site = await fromImage("killed", { name: "ward-3" });
    const audited = () => site.sql("SELECT action FROM audit_log").map(({ action }) => action);
    await until("the site has drawn its token", () => audited().includes("identity.enrol_start"));
    await site.stop();
    const before = join(lab.dir, "before.backup");
    await site.run(["backup", before]);
    lock.close();
    await site.start();
    await untilIn("ward-3");
    await site.kill();
    // Its disk is now as a power cut just after the hub's commit leaves it.
    await site.run(["restore", before]);
    await hub.run(["fleet", "token", "revoke", made.id]);
    assert(!audited().includes("identity.enrol"));
    await site.start();
    await site.run(["send", "--type", "t"], { stdin: "late" });
    assert.equal((await hub.api.receive(1))[0].from, "ward-3");
    assert.deepEqual(await uses(), [3]);
    await site.stop();
  });

  await t.step("a new token lets a refused site in, and costs an enrolled one no place", async () => {
    const late = await fromImage("late", { name: "ward-4" });
    await untilRefused(late, /was revoked.*stowline fleet token/);
    const { join_token } = await hub.json(["fleet", "token"]);
    Deno.writeTextFileSync(join(first.dir, "join.token"), join_token);
    await late.run(["join", join_token]);
    await untilIn("ward-4");
    await first.stop();
    const key = join(first.dir, "master.key");
    Deno.renameSync(key, `${key}.away`);
    assert.match((await first.try(["run"])).stderr, /master.key does not exist/);
    Deno.renameSync(`${key}.away`, key);
    await first.start();
    await first.run(["send", "--type", "t"], { stdin: "again" });
    assert.equal((await hub.api.receive(1))[0].from, hostname());
    assert.deepEqual(await uses(), [3, 1]);
  });
});
