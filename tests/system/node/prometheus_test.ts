import assert from "node:assert/strict";
import { join } from "node:path";
import { ROOT } from "../../../scripts/build/project.ts";
import { scrapeText } from "../../support/scrape.ts";
import { Lab } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

const RULES = join(ROOT, "monitoring/alerts.yml");

async function promtool(args: string[], stdin?: string) {
  const { code, stdout, stderr } = await new TestProcess(["promtool", ...args], { stdin }).exited;
  assert.equal(code, 0, stdout + stderr);
}

const namesIn = (text: string, pattern: RegExp) => [...new Set(text.match(pattern))].sort();

Deno.test("prometheus: both roles' metrics pass promtool, and are those that the rules and the manual name", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ storage: { max_bytes: "1GiB" } }, { storage: { max_bytes: "1GiB" } });
  await Promise.all([
    hub.run(["peer", "update", "site", "--group", "wards"]),
    agent.run(["channel", "add", "süd", "--keep", "1h"]),
  ]);
  await Promise.all([agent.api.send("up", { channel: "süd" }), hub.api.send("down", { to: "site" })]);
  await Promise.all([agent.api.untilDrained(), hub.api.untilDrained()]);
  await agent.run(["integration", "add", "drop", "--type", "folder-source", "--set", `path=${lab.dir}/absent`]);
  const failing = 'stowline_integration_state{integration="drop",type="folder-source",state="failing"} 1';
  await until("the integration shows as failing", async () => (await scrapeText(agent.api)).includes(failing));
  await until("the hub shows it too", async () => (await scrapeText(hub.api)).includes('integration="drop"'));
  const scrapes = [await scrapeText(hub.api), await scrapeText(agent.api)];
  for (const text of scrapes) await promtool(["check", "metrics"], text);

  const served = namesIn(scrapes.join(""), /(?<=^# TYPE )\w+/gm);
  const manual = Deno.readTextFileSync(join(ROOT, "docs/reference/metrics.md"));
  // These have a value only once a link has packed some traffic, while its backlog shrinks, for a site that has a
  // certificate, or after a refusal.
  const isAlwaysThere = (name: string) =>
    !/_(compression_ratio|drained_timestamp_seconds|site_certificate_\w+|outbox_refused)$/.test(name);
  assert.deepEqual(
    namesIn(manual, /(?<=`)(stowline|process)_\w+/g).filter(isAlwaysThere),
    served.filter(isAlwaysThere),
  );
  const watched = namesIn(Deno.readTextFileSync(RULES).replaceAll("_bucket", ""), /stowline_\w+/g);
  assert.deepEqual(watched.filter((name) => !served.includes(name)), []);
});

Deno.test("prometheus: each example rule is valid, and fires when it should and not before", async () => {
  const cases = join(ROOT, "monitoring/alerts_test.yml");
  await promtool(["check", "rules", RULES]);
  await promtool(["test", "rules", cases]);
  const alertsIn = (path: string) => namesIn(Deno.readTextFileSync(path), /\bStowline[A-Z]\w+/g);
  assert.deepEqual(alertsIn(cases), alertsIn(RULES));
});
