import assert from "node:assert/strict";
import { Lab } from "../../support/lab.ts";
import { text, utf8 } from "../../support/stores.ts";

Deno.test("the commands and the API share one live store", async (t) => {
  await using lab = new Lab();
  const hub = await (await lab.hub()).start();
  const { api } = hub;
  const fails = async (code: number, reason: RegExp, args: string[], stdin?: Uint8Array) => {
    const result = await hub.try(args, { stdin });
    assert.deepEqual([result.code, result.stdout, reason.test(result.stderr)], [code, "", true], result.stderr);
  };

  await t.step("key-value", async () => {
    const binary = Uint8Array.of(0, 255, 10);
    await hub.run(["kv", "put", "n", "--hex", "ff00"], { stdin: binary });
    assert.deepEqual((await api.call("GET", "/v1/kv/n/%ff%00")).bytes, binary);
    for (const key of ["a/1", "a/2", "a%20b", "b%1b"]) await api.expect(204, "PUT", `/v1/kv/n/${key}`, key);
    assert.deepEqual((await hub.run(["kv", "get", "n", "a/1"])).bytes, utf8("a/1"));
    assert.equal((await hub.run(["kv", "list", "n"])).stdout, "a b\na/1\na/2\nb\\u001b\n(hex) ff00\n");
    const last = await api.expect(200, "GET", "/v1/kv/n?prefix=a/&reverse=true&limit=1");
    assert.deepEqual(last, { entries: [{ key: "a/2", key_base64: btoa("a/2"), value_base64: btoa("a/2") }] });
    assert.deepEqual(await hub.json(["kv", "list", "n", "--prefix", "a/", "--reverse", "--limit", "1"]), last);
    assert.equal((await hub.json(["kv", "delete", "n", "a/1"])).deleted, true);
    await api.expect(404, "GET", "/v1/kv/n/a/1");
    await api.expect(204, "DELETE", "/v1/kv/n/a/2");
    await fails(1, /no key "a\/2"/, ["kv", "get", "n", "a/2"]);
    await fails(1, /more than 4 MiB/, ["kv", "put", "n", "k"], new Uint8Array(5_000_000));
    await api.expect(400, "GET", "/v1/kv/n?limit=-1");
  });

  await t.step("the node's own namespaces are out of reach", async () => {
    assert.equal(hub.sql("SELECT 1 FROM kv WHERE namespace = '/identity-v1'").length, 1);
    assert.deepEqual(await api.expect(200, "GET", "/v1/kv/identity-v1"), { entries: [] });
    await api.expect(400, "GET", "/v1/kv/%2Fidentity-v1/self");
    await fails(1, /cannot be the name/, ["kv", "get", "/identity-v1", "self"]);
  });

  await t.step("credentials", async () => {
    await api.expect(404, "GET", "/v1/credentials/erp");
    await hub.run(["credential", "put", "erp"], { stdin: "\ufeffpäss word \r\n" });
    assert.equal((await hub.run(["credential", "get", "erp"])).stdout, "päss word ");
    assert.equal(text((await api.call("GET", "/v1/credentials/erp")).bytes), "päss word ");
    const binary = Uint8Array.of(200, 200, 10);
    await fails(1, /--raw/, ["credential", "put", "erp"], binary);
    await hub.run(["credential", "put", "erp", "--raw"], { stdin: binary });
    assert.equal((await hub.json(["credential", "get", "erp"])).secret_base64, binary.toBase64());
    assert.deepEqual(await hub.json(["credential", "list"]), { credentials: [{ provider: "erp", key_version: 1 }] });
    await hub.run(["credential", "delete", "erp"]);
    await fails(1, /no credential "erp"/, ["credential", "delete", "erp"]);
  });

  await t.step("channels", async () => {
    await hub.run(["channel", "add", "readings", "--ttl", "1h", "--drop-oldest"]);
    await hub.run(["channel", "add", "alarms", "--ttl", "1s"]);
    await hub.run(["channel", "update", "readings", "--ttl", "none"]);
    const rest = { consumers: [], ordered: true, keep_ms: null, confirm: false };
    assert.deepEqual((await hub.json(["channel", "move", "alarms", "--before", "readings"])).channels, [
      { name: "alarms", ttl_ms: 1000, drop_oldest: false, max_bytes: null, compress: true, ...rest },
      { name: "readings", ttl_ms: null, drop_oldest: true, max_bytes: null, compress: true, ...rest },
    ]);
    await fails(2, /not both/, ["channel", "move", "alarms", "--first", "--last"]);
    await hub.run(["channel", "remove", "alarms"]);
    assert.match((await hub.run(["channel", "list"])).stdout, /^NAME.*\nreadings +- +drop oldest +- +yes +-\n$/);
  });

  await t.step("the audit log", async () => {
    const { stdout } = await hub.run(["audit", "list"]);
    assert.match(stdout, /cli:tester +channel.update +readings +ttl_ms: 3600000 -> null\n/);
    assert.match(stdout, /peer:admin +credential.read +erp/);
    assert.doesNotMatch(stdout + hub.log, /päss/);
    assert.equal((await hub.json(["audit", "verify"])).ok, true);
    hub.sql("UPDATE audit_head SET hash = x'00'");
    assert.equal((await hub.try(["audit", "verify"])).code, 1);
  });

  await t.step("`key generate` overwrites nothing", async () => {
    await hub.run(["key", "generate", "next.key"]);
    assert.match(Deno.readTextFileSync(`${hub.dir}/next.key`), /^[0-9a-f]{64}\n$/);
    await fails(1, /exists/, ["key", "generate", "master.key"]);
  });
});

Deno.test("several commands that write beside a busy node never find the database busy", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const load = { running: true, sent: 0 };
  const senders = Array.from({ length: 4 }, async () => {
    while (load.running) {
      await agent.api.sendBatch(Array.from({ length: 20 }, () => ({ payload: "x" })));
      load.sent += 20;
    }
  });
  const commands = (name: string) => [
    ["kv", "put", "n", name, "v"],
    ["peer", "add", name, "--scope", "kv:read"],
    ["channel", "add", name, "--first"],
    ["credential", "put", name, "secret"],
    name === "a" ? ["backup", "b"] : name === "b" ? ["check"] : ["send", "--type", "t", "stowline.toml"],
  ];
  try {
    await Promise.all([..."abcd"].map(async (name) => {
      for (const args of commands(name)) assert.equal((await agent.run(args)).stderr, "");
    }));
  } finally {
    load.running = false;
    await Promise.all(senders);
  }
  assert(load.sent > 100, "The node was not busy.");
  await agent.api.untilDrained();
  assert.equal((await hub.api.status()).inbox.ready, load.sent + 2);
  assert.deepEqual([agent.sql("SELECT 1 FROM credentials").length, agent.sql("SELECT 1 FROM channels").length], [4, 5]);
  assert.doesNotMatch(agent.log, /busy|locked|is holding/i);
  await agent.run(["check"]);
});
