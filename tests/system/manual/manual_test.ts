// Runs the manual's shell blocks as they are written. A comment `# prints: TEXT` is checked against the block's output.
import assert from "node:assert/strict";
import { join } from "node:path";
import { filesUnder, ROOT } from "../../../scripts/build/project.ts";
import { VERSION } from "../../../src/base/version.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { Machine } from "../machine/machine.ts";
import { blocksOf, followAll, Terminal } from "./pages.ts";

/** In the order in which an operator meets them. */
const OPERATING_PAGES = ["install", "backup", "upgrade", "keys", "peers", "enrol", "dead-letters", "monitoring"];
/** One needs two brokers, which recipes_test.ts provides. The other has only programs, which package_test.ts runs. */
const GUIDES_TESTED_ELSEWHERE = ["guides/lab-result.md", "guides/mqtt.md", "guides/embedding.md"];

Deno.test("manual: installing and maintaining a service work, from a USB stick and two bare machines", async () => {
  await using usb = new Lab();
  await using hub = await Machine.boot(usb.dir);
  await using site = await Machine.boot(usb.dir);
  await hub.connect(site);
  await hub.run(`cd /media/usb; mv stowline stowline-${VERSION}-linux-x64; sha256sum stowline-* >SHA256SUMS`);

  const onHub = new Terminal(hub);
  const onSite = new Terminal(site);
  const blocks = OPERATING_PAGES.flatMap((page) => blocksOf(`operate/${page}.md`));
  await followAll(blocks, { "every machine": [onHub, onSite], "the hub": [onHub], "the site": [onSite] });

  for (const machine of [hub, site]) {
    await machine.run("cd /var/lib/stowline; systemctl is-active stowline; stowline check");
    assert.equal(
      await machine.run("cd /var/lib/stowline; find data ! -user stowline; find master.key* ! -user root"),
      "",
    );
  }
  Deno.writeTextFileSync(join(usb.dir, "prometheus.yml"), blocksOf("operate/monitoring.md", "yaml")[0]!);
  Deno.copyFileSync(join(ROOT, "monitoring/alerts.yml"), join(usb.dir, "alerts.yml"));
  await hub.run("cd /media/usb; touch stowline.token; promtool check config prometheus.yml");
});

Deno.test("manual: the start page works, and then each guide", async (t) => {
  await using usb = new Lab();
  await using hub = await Machine.boot(usb.dir);
  await using site = await Machine.boot(usb.dir);
  await hub.connect(site);
  await Promise.all([hub, site].map((machine) => machine.run("install /media/usb/stowline /usr/local/bin")));
  const terminals = (hubFolder: string, siteFolder: string) => ({
    "the hub": [new Terminal(hub, hubFolder)],
    "the site": [new Terminal(site, siteFolder)],
  });
  const followGuide = (page: string) => followAll(blocksOf(page), terminals("hub", "site"));
  const jsonOf = async (machine: Machine, folder: string, command: string) =>
    JSON.parse(await machine.run(`cd ${folder}; stowline ${command} --json`));

  const [startHub, startAgent, ...eachWay] = blocksOf("start.md");
  // The reader leaves `stowline run` in a terminal of its own, and pastes the join token.
  const detached = (block: string) =>
    block.replace(/^stowline run$/m, "$& &>log & until grep -qs 'node started' log; do sleep 0.1; done");
  const joinToken = /stowline1\.\S+/.exec(await hub.run(detached(startHub!)))![0];
  await site.run(`exec <<<${joinToken}\n${detached(startAgent!)}`);
  await followAll(eachWay, terminals("/root", "/root"));

  // The offline guide comes last, since its test cuts the link.
  const guides = filesUnder(join(ROOT, "docs"), "guides")
    .filter((page) => !GUIDES_TESTED_ELSEWHERE.includes(page) && page !== "guides/offline.md");
  for (const page of guides) await t.step(page, () => followGuide(page));

  await t.step("guides/offline.md", async () => {
    const waiting = async () => (await jsonOf(site, "site", "outbox list")).messages.length;
    await until("the outbox is empty", async () => await waiting() === 0);
    await site.run("ip link set eth0 down");
    await followGuide("guides/offline.md");
    assert.equal(await waiting(), 0);
  });
});
