import assert from "node:assert/strict";
import { join } from "node:path";
import { findTarget } from "../../../scripts/build/runtime.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";

Deno.test("a hub sees its site, and acts as far as the site allows", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const metrics = async () => await (await hub.api.fetch("/metrics")).text();
  const troubled = async () => (await hub.json(["fleet", "list", "--problems"])).agents;
  const untilShown = (state: string) =>
    until(`the site shows as ${state}`, async () => {
      const site = await hub.json(["fleet", "show", "site"]);
      return site.state === state && site;
    });
  const refused = async (args: string[], pattern: RegExp) => {
    const { code, stderr } = await hub.try(["fleet", ...args]);
    assert.equal(code, 1, stderr);
    assert.match(stderr, pattern);
  };
  const allow = async (...permissions: string[]) => {
    const reloads = () => agent.log.split("reloaded").length;
    const before = reloads();
    agent.configure({ remote: { allow: permissions } });
    await until("the config is reloaded", () => reloads() > before);
  };

  await t.step("a healthy site has a report and no problem", async () => {
    await until(
      "the report is in",
      async () => /^stowline_site_storage_free_bytes\{agent="site"\}/m.test(await metrics()),
    );
    const site = await untilShown("connected");
    assert.deepEqual([site.state, site.limited, site.problems, site.report.allow], ["connected", false, [], []]);
    assert.equal(site.report.platform, findTarget().name);
  });

  await t.step("without [remote] an act is refused with the line to add, and both ends audit it", async () => {
    await refused(["logs", "site"], /site: The site does not allow "logs".*\[remote\].*: allow = \["logs"\]/);
    const [atSite] = (await agent.json(["audit", "list"])).entries;
    assert.deepEqual([atSite.actor, atSite.action, atSite.after], ["hub:cli:tester", "remote.logs", {
      allowed: false,
    }]);
    const [answer, request] = (await hub.json(["audit", "list"])).entries;
    assert.deepEqual([request.actor, request.action, request.subject], ["cli:tester", "fleet.logs", "site"]);
    assert.deepEqual(answer.after, { act: "logs", outcome: "forbidden" });
  });

  await t.step("with it, and no restart, the hub reads the log and runs the doctor", async () => {
    await allow("logs");
    assert.match((await hub.run(["fleet", "logs", "site"])).stdout, /INFO +tunnel connected url=/);
    const { ok, steps } = await hub.json(["fleet", "doctor", "site"]);
    assert.deepEqual([ok, steps.find(({ step }: { step: string }) => step === "login").status], [true, "ok"]);
    await refused(["inbox", "retry", "site"], /allow = \["logs", "messages"\]/);
  });

  await t.step("a dead letter is found, read and retried from the hub", async () => {
    await allow("messages");
    await hub.api.send("an order", { to: "site", channel: "orders" });
    await agent.api.settle("nack", await agent.api.claim({ wait_ms: 20_000 }), {
      dead_letter: true,
      reason: "no \x1b[2J",
    });
    await until(
      "it shows",
      async () => /^stowline_site_dead_letters\{agent="site",box="inbox"\} 1/m.test(await metrics()),
    );
    const { stdout } = await hub.run(["fleet", "inbox", "list", "site", "--status", "dead_letter"]);
    const [, id] = /^(\S+) .* orders .* no \\u001b\[2J$/m.exec(stdout)!;
    assert.deepEqual(await hub.json(["fleet", "inbox", "show", "site", id!]), await agent.json(["inbox", "show", id!]));
    assert.equal((await hub.run(["fleet", "inbox", "show", "site", id!, "--payload"])).stdout, "an order");
    assert.deepEqual(await hub.json(["fleet", "inbox", "retry", "site"]), { retried: 1 });
    assert.equal((await agent.api.receive(1))[0].text, "an order");
  });

  await t.step("a failing integration shows in the list, the status and the metrics", async () => {
    const url = `url=http://127.0.0.1:${await reservePort()}/`;
    await agent.run([
      "integration",
      "add",
      "printer",
      "--type",
      "webhook-sink",
      "--set",
      url,
      "--set",
      "channel=labels",
    ]);
    await hub.api.send("SECRET-PAYLOAD", { to: "site", channel: "labels" });
    const series = /^stowline_site_problems\{agent="site",kind="integration_failing",.*integration="printer"\} 1/m;
    await until("the fault shows", async () => series.test(await metrics()));
    const [site] = await troubled();
    assert.deepEqual(site.problems[0].about, { integration: "printer" });
    assert(!JSON.stringify(site).includes("SECRET"));
    assert.match((await hub.api.status()).warnings.join(), /Site site reports: Integration printer is failing/);
  });

  await t.step("an offline site shows its last report, and cannot be asked", async () => {
    await agent.stop();
    await untilShown("offline");
    const { stdout } = await hub.run(["fleet", "show", "site"]);
    assert.match(stdout, /last heard \S+ ago[^]*printer is failing[^]*Report +\S+ old/);
    await refused(["logs", "site"], /Site site is offline.*Check its power and its network/);
  });

  await t.step("a bundle carries the report, and an older bundle does not undo it", async () => {
    const [older, newer] = [join(lab.dir, "older.bundle"), join(lab.dir, "newer.bundle")];
    await agent.run(["export", older]);
    await agent.run(["integration", "remove", "printer"]);
    await agent.run(["export", newer]);
    for (const bundle of [newer, older]) await hub.run(["import", bundle]);
    const site = await hub.json(["fleet", "show", "site"]);
    assert.deepEqual([site.state, site.problems, site.report.integrations], ["by_bundle", [], []]);
    assert.match((await hub.try(["status"])).stdout, /^site +by bundle +\S+ ago/m);
    await refused(["doctor", "site"], /Site site travels by bundle.*at the site/);
  });
});
