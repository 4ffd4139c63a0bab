import assert from "node:assert/strict";
import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "smol-toml";
import { Lab, TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { Releases } from "../../support/releases.ts";
import { SteadyTraffic } from "../../support/steady_traffic.ts";
import { until, untilEqual } from "../../support/wait.ts";

const NAMES = [1, 2, 3, 4, 5].map((number) => `ward-${number}`);
const MIGRATION = "ALTER TABLE inbox ADD COLUMN note TEXT; UPDATE inbox SET note = 'rewritten'";
const WAIT_MS = 180_000;

Deno.test("five sites are enrolled, configured, watched and upgraded from their hub, and lose nothing", async (t) => {
  await using lab = new Lab();
  await using traffic = new AsyncDisposableStack();
  const releases = new Releases(lab.dir);
  const hub = await (await lab.hub()).start();
  const fleet = async (...args: string[]) => (await hub.json(["fleet", "list", ...args])).agents;
  const exchange = (site: TestNode) => join(site.dir, "exchange");
  const flows: SteadyTraffic[] = [];
  let sites: TestNode[] = [];

  await t.step("one token enrols them all", async () => {
    const { join_token } = await hub.json(["fleet", "token", "--group", "wards", "--uses", "5"]);
    sites = await Promise.all(NAMES.map(async (name) => {
      const site = new TestNode(lab, join(lab.dir, name), await reservePort());
      mkdirSync(exchange(site), { recursive: true });
      Deno.writeTextFileSync(
        site.config,
        stringify({
          storage: { dir: "data" },
          api: { listen: `127.0.0.1:${site.apiPort}` },
          tunnel: { join: join_token, name, redial_max: "200ms" },
          remote: { ...releases.remote, allow: ["config", "upgrade"], paths: ["exchange"] },
        }),
      );
      await site.start();
      site.api = await site.client("admin", "--scope", "admin");
      await site.api.untilConnected();
      return site;
    }));
    assert.deepEqual((await fleet("--group", "wards")).map(({ name }) => name).sort(), NAMES);
  });

  await t.step("a config reaches the group, and the site that was off once it is back", async () => {
    const file = join(lab.dir, "wards.toml");
    Deno.writeTextFileSync(
      file,
      stringify({
        channels: [{ name: "labels" }],
        integrations: [{
          name: "printer",
          type: "folder-sink",
          settings: { path: "exchange/labels", channel: "labels" },
        }],
      }),
    );
    for (const site of sites) mkdirSync(join(exchange(site), "labels"));
    await sites[4].stop();
    await hub.run(["fleet", "apply", file, "--group", "wards"]);
    await hub.api.send("first label", { to_group: "wards", channel: "labels" });
    await sites[4].start();
    for (const site of sites) await until("it prints", () => readdirSync(join(exchange(site), "labels")).length === 1);
  });

  await t.step("the hub shows which site is broken, and names the integration", async () => {
    const labels = join(exchange(sites[2]), "labels");
    Deno.renameSync(labels, `${labels}.away`);
    Deno.writeTextFileSync(labels, "");
    await hub.api.send("second label", { to: "ward-3", channel: "labels" });
    const troubled = async () =>
      (await fleet("--problems")).map(({ name, problems }) => [name, JSON.stringify(problems).includes("printer")]);
    await untilEqual("the hub sees that site alone", troubled, [["ward-3", true]], 60_000);
    Deno.removeSync(labels);
    Deno.renameSync(`${labels}.away`, labels);
  });

  await t.step("a bad release stops at the first site, which goes back", async () => {
    for (const [index, name] of NAMES.entries()) {
      flows.push(traffic.use(new SteadyTraffic(sites[index].api, hub.api, `from-${name}`)));
      flows.push(traffic.use(new SteadyTraffic(hub.api, sites[index].api, `to-${name}`, { to: name })));
    }
    const bad = await releases.build("1.0.0", {
      // It dies when it has served for a moment.
      prelude: `if (step === "serving") {
        globalThis.isHeld = () => { setTimeout(() => Deno.exit(70), 500); return true; };
      }`,
    });
    const { code, stdout } = await hub.try(["fleet", "upgrade", bad, "--group", "wards", "--wait", "--json"]);
    const rollout = JSON.parse(stdout);
    assert.deepEqual([code, rollout.state], [1, "stopped"]);
    assert.deepEqual(rollout.sites.map(({ state }) => state), ["rolled_back", ...Array(4).fill("withdrawn")]);
    assert.match(rollout.sites[0].reason, /exited with code 70/);
  });

  await t.step("a good one reaches all in waves from one stored copy, though the hub is killed", async () => {
    const good = await releases.build("1.0.1", { migrations: [MIGRATION] });
    const spool = join(hub.dir, "data/stowline.spool");
    await hub.run(["fleet", "upgrade", good, "--group", "wards"]);
    await until("the second wave is on its way", () => {
      return hub.sql("SELECT 1 FROM rollout_sites WHERE wave = 2 AND state != 'offered'").length === 2;
    }, WAIT_MS);
    await hub.kill();
    assert.equal(readdirSync(spool).length, 1);
    await hub.start();
    await until(
      "the rollout ends",
      () => hub.sql("SELECT 1 FROM rollouts WHERE state = 'running'").length === 0,
      WAIT_MS,
    );
    const rollout = await hub.json(["fleet", "rollout", "show"]);
    assert.equal(rollout.state, "done", JSON.stringify(rollout));
    assert.deepEqual(rollout.sites.map(({ wave }) => wave).slice(0, 3), [1, 2, 2]);
    for (const site of sites) assert.equal((await site.api.status()).version, "1.0.1");
    await untilEqual("the hub lets go of the release", () => readdirSync(spool), []);
  });

  await t.step("every message arrived once and in order, and the fleet is healthy", async () => {
    await Promise.all(flows.map((flow) => flow.reconcile()));
    await until("no site has a problem", async () => (await fleet("--problems")).length === 0, WAIT_MS);
    await untilEqual("both labels are printed", () => readdirSync(join(exchange(sites[2]), "labels")).length, 2);
  });
});
