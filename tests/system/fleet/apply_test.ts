import assert from "node:assert/strict";
import { join } from "node:path";
import { makeFolder, namesIn, startTcp, untilState } from "../../integrations/support.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until, untilEqual } from "../../support/wait.ts";

const channel = (name: string) => `[[channels]]\nname = "${name}"\n`;
const integration = (name: string, type: string, settings: string) =>
  `[[integrations]]\nname = "${name}"\ntype = "${type}"\nsettings = { ${settings} }\n`;

async function apply(hub: TestNode, text: string, ...args: string[]) {
  Deno.writeTextFileSync(join(hub.dir, "sites.toml"), text);
  const { code, stdout, stderr } = await hub.try(["fleet", "apply", "sites.toml", ...args, "--json"]);
  assert(stdout, stderr);
  return { code, ...JSON.parse(stdout) };
}

const running = async (site: TestNode) =>
  (await site.api.status()).integrations.filter((it) => it.state === "running").map((it) => it.name).join();
const untilRunning = (site: TestNode, names: string) =>
  until(`exactly [${names}] run`, async () => await running(site) === names, 60_000);

Deno.test("a hub sets a site's channels and integrations, as far as the site allows", async (t) => {
  await using lab = new Lab();
  const exchange = makeFolder(lab, "exchange");
  const { hub, agent: site } = await lab.pair();
  const printer = channel("print") + integration("printer", "folder-sink", `path = "${exchange}", channel = "print"`);
  const remote = { allow: ["config"], paths: [exchange], hosts: ["127.0.0.1"] };
  const WARDS = ["--group", "wards", "--wait", "60s"];

  await t.step("a later member gets it, names the line to add, and runs it once that is there", async () => {
    assert.deepEqual((await apply(hub, printer, ...WARDS)).sites, []);
    await hub.run(["peer", "update", "site", "--group", "wards"]);
    const { stdout, code } = await hub.try(["fleet", "config", "status", "--wait", "60s"]);
    assert.match(stdout, /site +not_allowed +group wards v1 +-\n.*allow = \["config"\]/);
    assert.equal(code, 1);
    site.configure({ remote });
    await untilRunning(site, "printer");
    await hub.api.call("POST", "/v1/messages?type=t&channel=print&to=site", "a label");
    await until("the file is written", () => namesIn(exchange).some((name) => !name.startsWith(".")));
    assert.match((await site.try(["integration", "remove", "printer"])).stderr, /declared in the hub's config/);
  });

  await t.step("a dry run is the site's own answer", async () => {
    const { code, sites } = await apply(hub, channel("lab"), "--group", "wards", "--dry-run");
    const changes = sites[0].changes.map(({ action, name }) => `${action} ${name}`);
    assert.deepEqual([code, sites[0].checked_by, changes], [0, "site", ["add lab", "remove print", "remove printer"]]);
    const beyond = await apply(hub, printer.replace(exchange, `${exchange}/../site/data`), "--to", "site", "--dry-run");
    assert.match(beyond.sites[0].error, /^site site v1, line 6: .*the node's own files/);
    assert.equal(await running(site), "printer");
  });

  await t.step("what passes the check and cannot start is taken back whole", async () => {
    const port = await reservePort();
    const twins = ["127.0.0.1", "localhost"].map((host, at) =>
      integration(`in${at}`, "mllp-source", `listen = "${host}:${port}"`)
    );
    const { code, sites: [outcome] } = await apply(hub, twins.join(""), ...WARDS);
    assert.deepEqual([code, outcome.state, outcome.running], [1, "rolled_back", "group wards v1"]);
    assert.match(outcome.error, /another program is using it/);
    await untilRunning(site, "printer");
    const kinds = async () => (await hub.json(["fleet", "list", "--problems"])).agents[0].problems.map((it) => it.kind);
    await untilEqual("the hub shows only the refusal", kinds, ["hub_config_refused"]);
  });

  await t.step("a port in use is refused, and taken up once it is free", async () => {
    await using squatter = await startTcp(() => {});
    const text = printer + integration("analyser", "mllp-source", `listen = "127.0.0.1:${squatter.port}"`);
    assert.equal((await apply(hub, text, ...WARDS)).sites[0].state, "refused");
    await squatter[Symbol.asyncDispose]();
    await untilRunning(site, "analyser,printer");
  });

  await t.step("narrower limits stop what is beyond them, also after a restart", async () => {
    site.configure({ remote: { hosts: [] } });
    await untilState(site, "analyser", "failing", /hosts = \["127.0.0.1"\]/);
    await site.kill();
    Deno.renameSync(exchange, `${exchange}.away`);
    Deno.symlinkSync(makeFolder(lab, "private"), exchange);
    await site.start();
    await untilState(site, "analyser", "failing", /outside remote.hosts/);
    await untilState(site, "printer", "failing", /leads to .*private, is outside remote.paths/);
    Deno.removeSync(exchange);
    Deno.renameSync(`${exchange}.away`, exchange);
    await untilRunning(site, "printer");
  });

  await t.step("an earlier version is restored by bundle, with neither node running", async () => {
    await Promise.all([site.stop(), hub.stop()]);
    assert.equal((await hub.json(["fleet", "config", "restore", "1", "--group", "wards"])).version, 4);
    assert.match(
      (await hub.run(["export", "--to", "site", join(lab.dir, "down.bundle")])).stdout,
      /holds a config for/,
    );
    assert.match((await site.run(["import", join(lab.dir, "down.bundle")])).stdout, /brought a config\./);
    await site.start();
    await until("the site has taken it up", () => site.log.includes('"state":"applied","running":"group wards v4"'));
    assert.deepEqual((await site.api.status()).integrations.map(({ name }) => name), ["printer"]);
    await site.run(["export", join(lab.dir, "up.bundle")]);
    await hub.run(["import", join(lab.dir, "up.bundle")]);
    const { sites } = await hub.json(["fleet", "config", "status"]);
    assert.deepEqual([sites[0].state, sites[0].running], ["applied", "group wards v4"]);
  });

  await t.step("a member that leaves gives it up, and both audit logs say who asked", async () => {
    await hub.start();
    await hub.run(["peer", "update", "site", "--group", "labs"]);
    await untilRunning(site, "");
    const logOf = async (node: TestNode) =>
      (await node.json(["audit", "list", "--limit", "200"])).entries.map((it) =>
        `${it.actor} ${it.action} ${it.subject}`
      );
    const [atHub, atSite] = await Promise.all([logOf(hub), logOf(site)]);
    for (const entry of ["fleet.apply group wards", "fleet.restore group wards"]) {
      assert(atHub.includes(`cli:tester ${entry}`), atHub.join("\n"));
    }
    for (const entry of ["remote.config config", "remote.config.rolled_back config", "integration.add printer"]) {
      assert(atSite.includes(`hub:cli:tester ${entry}`), atSite.join("\n"));
    }
  });
});
