import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { oru, sendWithLibrary } from "../../integrations/mllp/hl7_peer.ts";
import { ConsoleClient } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { oneFileNode } from "./one_file.ts";

Deno.test("a site runs from one file, through edits, mistakes and restarts", async (t) => {
  await using lab = new Lab();
  const [tunnelPort, analyserPort] = [await reservePort(), await reservePort()];
  const hubConfig = (port: number) =>
    `[tunnel]\nlisten = "127.0.0.1:${port}"\nurl = "https://127.0.0.1:${port}"\n[storage]\ndir = "data"`;
  const hub = await oneFileNode(lab, "hub", hubConfig(tunnelPort));
  const logins: (string | null)[] = [];
  await using ehr = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    logins.push(request.headers.get("authorization"));
    return new Response();
  });
  const good = `[tunnel]
join_file = "join.token"
redial_max = "200ms"
[storage]
dir = "data"
[credentials]
ehr = { file = "$CREDENTIALS_DIRECTORY/ehr" }
[[channels]]
name = "lab"
[[integrations]]
name = "analyser"
type = "mllp-source"
settings = { listen = "127.0.0.1:${analyserPort}", channel = "lab" }
[[integrations]]
name = "ehr"
type = "webhook-sink"
settings = { url = "http://127.0.0.1:${ehr.addr.port}/", authorization = "ehr" }
`;
  const joinToken = (await hub.run(["peer", "add", "ward", "--agent", "--json"])).stdout;
  const site = await oneFileNode(lab, "site", good, { "join.token": joinToken, ehr: "Bearer first-secret\n" });
  const options = { env: { CREDENTIALS_DIRECTORY: site.dir } };
  const warnings = async () => (await site.api.status()).warnings.join();
  const starts = (name: string) =>
    site.log.split("\n").filter((line) => /integration started/.test(line) && line.includes(`"${name}"`)).length;

  await t.step("a mistake in a first file makes no store", async () => {
    site.edit(good.replace("mllp-source", "mllp"));
    const { code, stderr } = await site.try(["run"], options);
    assert.deepEqual([code, existsSync(site.database)], [1, false]);
    assert.match(stderr, /line 12: .*Did you mean/);
    site.edit(good);
    assert.match((await site.run(["config", "check"], options)).stdout, /add +enrolment +ward[^]*add +channel +lab/);
    assert(!existsSync(join(site.dir, "data")));
  });

  await t.step("it takes messages before the hub has ever run", async () => {
    await site.start(options);
    site.api = await site.client("admin", "--scope", "admin");
    assert.equal((await sendWithLibrary(analyserPort, oru("R1"))).code, "AA");
    await hub.start();
    assert.match((await hub.run(["receive", "--wait", "30s"])).stdout, /R1/);
  });

  await t.step("a new secret restarts only the integration that uses it", async () => {
    site.write("ehr", "Bearer second-secret\n");
    await until("the sink has started again", () => starts("ehr") === 2);
    await hub.run(["send", "--type", "order", "--to", "ward"], { stdin: "repeat" });
    await until("the EHR is called", () => logins.includes("Bearer second-secret"));
    assert.equal(starts("analyser"), 1);
    assert.match((await site.try(["integration", "disable", "ehr"])).stderr, /declared in .*stowline\.toml/);
  });

  await t.step("the console names the file, and refuses to move what it declares", async () => {
    const browser = await ConsoleClient.of(site);
    for (const page of ["", "/channels"]) {
      assert((await browser.page(page)).text.includes(`Declared in ${site.config}`));
    }
    const { status, text } = await browser.post("/channels/move", { name: "lab", first: "" });
    assert.equal(status, 409);
    assert(text.includes(`Channel lab is declared in ${site.config}`));
  });

  await t.step("commands work while the file is broken, even in the line that names the store", async () => {
    site.edit(good.replace('"data"', '"data'));
    await until("the node names the line", async () => /line 5/.test(await warnings()));
    await site.run(["send", "--type", "note"], { stdin: "still sent" });
    assert.equal((await site.run(["status"])).stdout.match(/line 5/g)?.length, 1);
    assert.match((await hub.run(["receive", "--wait", "30s"])).stdout, /still sent/);
  });

  await t.step("commands reach the running node after an edit that names another store", async () => {
    for (const storage of ['dir = "elsewhere"', 'dir = "data"\nname = "other"']) {
      site.edit(good.replace('dir = "data"', storage));
      await site.run(["send", "--type", "note"], { stdin: storage });
      assert((await hub.run(["receive", "--wait", "30s"])).stdout.includes(storage));
    }
    await until("status says what waits", async () => /storage\.name/.test((await site.run(["status"])).stdout));
    assert(!existsSync(join(site.dir, "data", "other.db")));
  });

  await t.step("an edit that a command's channel holds up goes through when that is removed", async () => {
    site.edit(good);
    await site.run(["channel", "add", "alarms"]);
    site.edit(`${good}[[channels]]\nname = "alarms"`);
    await until("the node names the clash", async () => /line 19: the channel alarms/.test(await warnings()));
    await site.run(["channel", "remove", "alarms"]);
    await until("the edit is taken up", async () => !/alarms/.test(await warnings()));
    assert.equal((await site.json(["channel", "list"])).channels[1].declared_in, site.config);
  });

  await t.step("a later start needs no token, and a broken file stops it", async () => {
    await Promise.all([site.stop(), hub.stop()]);
    Deno.removeSync(join(site.dir, "join.token"));
    site.edit(`${good}[[channels]]`);
    assert.match((await site.try(["run"], options)).stderr, /line 18: channels.name is missing/);
    site.edit(good);
    await site.start(options);
    assert.equal((await sendWithLibrary(analyserPort, oru("R2"))).code, "AA");
  });

  await t.step("a new token moves the running site to another hub, with its messages", async () => {
    const other = await oneFileNode(lab, "other", hubConfig(await reservePort()));
    site.write("join.token", `"${(await other.json(["peer", "add", "ward", "--agent"])).join_token}"`);
    await other.start();
    assert.match((await other.run(["receive", "--wait", "30s"])).stdout, /R2/);
  });

  const printed = await Promise.all(
    [["config", "export"], ["audit", "list", "--json"], ["status"]].map((args) => site.run(args)),
  );
  const storeFiles = ["", "-wal"].map((suffix) => Deno.readTextFileSync(site.database + suffix));
  const everything = [site.log, ...printed.map(({ stdout }) => stdout), ...storeFiles].join();
  assert.doesNotMatch(everything, /(first|second)-secret|stowline1\./);
});
