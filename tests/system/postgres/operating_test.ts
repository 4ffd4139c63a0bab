import assert from "node:assert/strict";
import { join } from "node:path";
import { makeCertificate } from "../../support/certificates.ts";
import type { TestNode } from "../../support/lab.ts";
import { postgresFleet } from "../../support/postgres_fleet.ts";
import { until } from "../../support/wait.ts";

const SLOW_MS = 60_000;
const integration = async ({ api }: TestNode, name: string) =>
  (await api.status()).integrations.find((each: { name: string }) => each.name === name);
const kinds = async ({ api }: TestNode) => (await api.status()).problems.map(({ kind }: { kind: string }) => kind);

Deno.test("operating hubs on PostgreSQL", async (t) => {
  await using fleet = await postgresFleet();
  const { postgres, a, b, agent } = fleet;
  Deno.chmodSync(postgres.keyFile, 0o600);
  const posted: string[] = [];
  await using webhook = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    posted.push(await request.text());
    return new Response();
  });
  const url = `http://127.0.0.1:${webhook.addr.port}/`;

  await t.step("the commands look at the database, or say what to do", async () => {
    const [status, doctor, check, migrate, rotate, restore] = await Promise.all([
      b.json(["cluster", "status"]),
      b.json(["doctor", "--offline"]),
      b.json(["check"]),
      b.json(["migrate"]),
      b.try(["key", "rotate"]),
      b.try(["restore", "--empty"]),
    ]);
    const hubs = [{ name: "a", running: true, tunnels: 1 }, { name: "b", running: true, tunnels: 0 }];
    assert.partialDeepStrictEqual(status, { servers: [{ role: "primary", fsync: "on", tls: false }], hubs });
    assert.deepEqual([status.warnings, status.unfinished_move], [[], false]);
    assert.match(doctor.steps[2].detail, /is the primary, without TLS.* 2 running hubs/);
    assert.partialDeepStrictEqual(check.checks, [{ name: "counters", status: "ok" }, { name: "values", status: "ok" }]);
    assert.deepEqual(migrate.pending, []);
    assert.match(rotate.stderr, /cluster rotate-key/);
    assert.match(restore.stderr, /PostgreSQL's own tools/);
    assert.equal((await b.api.status()).storage.free_bytes, null);
  });

  await t.step("a hub changes to a certificate from files, which the agent will need its pin for", async () => {
    const { certPem, keyPem } = makeCertificate();
    Deno.writeTextFileSync(join(b.dir, "cert.pem"), certPem);
    Deno.writeTextFileSync(join(b.dir, "key.pem"), keyPem);
    b.configure({ tunnel: { cert_file: "cert.pem", key_file: "key.pem" } });
    await until("b serves it", () => b.log.includes("serving a new certificate"), SLOW_MS);
  });

  await t.step("an integration with a folder has to name its hub, and runs only there", async () => {
    const add = [
      "integration",
      "add",
      "files",
      "--type",
      "folder-sink",
      "--set",
      `path=${a.dir}`,
      "--set",
      "channel=x",
    ];
    const [unplaced, mistyped] = await Promise.all([b.try(add), b.try([...add, "--set", "hub=A"])]);
    assert.match(unplaced.stderr, /uses a folder on one machine.*--set hub=b/);
    assert.match(mistyped.stderr, /No hub named A has run.*a, b/);
    await b.run([...add, "--set", "hub=a"]);
    await until("a runs it", async () => (await integration(b, "files"))?.hub === "a", SLOW_MS);
    assert.doesNotMatch(b.log, /integration started/);
  });

  await t.step("files that differ are reported, and neither undoes the other", async () => {
    const hook = { name: "hook", type: "webhook-sink", settings: { url } };
    a.configure({ channels: [{ name: "lab", ttl: "1h" }, { name: "ward" }], integrations: [hook] });
    await until("a declares it", async () => (await integration(b, "hook"))?.hub, SLOW_MS);
    b.configure({ channels: [{ name: "lab", ttl: "2h" }], integrations: [hook] });
    await until("a sees the difference", async () => (await kinds(a)).includes("configs_differ"), SLOW_MS);
    const broken = join(b.dir, "broken.toml");
    Deno.writeTextFileSync(broken, Deno.readTextFileSync(b.config).replace('/stowline"', '/stowline?sslmode=disable"'));
    const [sound, refused] = await Promise.all([
      b.json(["config", "check"]),
      b.try(["config", "check", broken, "--json"]),
    ]);
    assert.partialDeepStrictEqual(sound, { ok: true, changes: [] });
    const { errors, warnings } = JSON.parse(refused.stdout);
    assert.match(JSON.stringify(errors), /has an sslmode/);
    assert.deepEqual(warnings, []);
  });

  await t.step("a sink runs on one hub, leaves a frozen one, and stops there when that thaws", async () => {
    const [holder, other] = (await integration(b, "hook")).hub === "a" ? [a, b] : [b, a];
    assert.doesNotMatch(other.log, /integration started.*hook/);
    holder.process.signal("SIGSTOP");
    await until("it has moved", () => /integration started.*hook/.test(other.log), SLOW_MS)
      .finally(() => holder.process.signal("SIGCONT"));
    await until("it has stopped", () => /integration stopped.*hook/.test(holder.log), SLOW_MS);
    await agent.api.send("one");
    await until("it is counted", async () => (await integration(other, "hook")).messages === 1, SLOW_MS);
  });

  await t.step(
    "when a hub dies, its agent and the sink go on, and its own integration shows on the other",
    async () => {
      await a.kill();
      await agent.api.send("two");
      await until("the sink has it", () => posted.length === 2, SLOW_MS);
      assert.deepEqual(posted, ["one", "two"]);
      assert.equal((await integration(b, "files")).state, "stopped");
      assert((await kinds(b)).includes("integration_without_hub"));
    },
  );

  await t.step("forgetting a hub removes what only it declared", async () => {
    assert.match((await b.try(["cluster", "forget", "b"])).stderr, /is running/);
    const { changes } = await b.json(["cluster", "forget", "a"]);
    assert.deepEqual(changes, [{ kind: "channel", name: "ward", action: "remove", keys: [] }]);
    await until("b's file decides", () => /applied the config.*lab.*update/.test(b.log), SLOW_MS);
    assert(!(await kinds(b)).includes("configs_differ"));
  });

  await t.step("while commits wait for a standby, doctor fails and a send gets 503", async () => {
    await postgres.primary.sql("ALTER SYSTEM SET synchronous_standby_names = 'absent'");
    await postgres.primary.sql("SELECT pg_reload_conf()");
    await until("b knows", async () => {
      const { status, json } = await b.api.call("GET", "/v1/status");
      return status === 503 || JSON.stringify(json.problems).includes("standby_missing");
    });
    const [doctor] = await Promise.all([
      b.try(["doctor", "--offline"]),
      b.api.expect(503, "POST", "/v1/messages?type=test&to=site", "refused"),
    ]);
    assert.equal(doctor.code, 1);
    assert.match(doctor.stdout, /no synchronous standby connected.*Start one/s);
    await until("b says why", () => /cannot commit, since no synchronous standby/.test(b.log));
  });

  await t.step("without a database, cluster status and doctor say why", async () => {
    await postgres.primary.crash();
    for (const { code, stdout } of await Promise.all([b.try(["cluster", "status"]), b.try(["doctor"])])) {
      assert.equal(code, 1);
      assert.match(stdout, /No host in cluster.url is a primary/);
    }
  });
});
