// Runs the manual's shell blocks as they are written. A comment `# prints: TEXT` is checked against the block's output.
import assert from "node:assert/strict";
import { join } from "node:path";
import { ROOT } from "../../../scripts/build/project.ts";
import { VERSION } from "../../../src/base/version.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { Machine } from "../machine/machine.ts";

function blocksOf(page: string, language = "sh") {
  const text = Deno.readTextFileSync(join(ROOT, "docs", page));
  const blocks = [...text.matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, "gm"))].map(([, block]) => block!);
  assert(blocks.length > 0, `${page} has no ${language} block.`);
  return blocks;
}

async function follow(machine: Machine, block: string) {
  const printed = await machine.run(block);
  for (const [, text] of block.matchAll(/# prints: (.*)/g)) assert(printed.includes(text!), `${block}\n${printed}`);
}

Deno.test("manual: operations.md and monitoring.md work, from a USB stick and two bare machines", async () => {
  await using usb = new Lab();
  await using hub = await Machine.boot(usb.dir);
  await using site = await Machine.boot(usb.dir);
  await hub.connect(site);
  await hub.run(`cd /media/usb; mv stowline stowline-${VERSION}-linux-x64; sha256sum stowline-* >SHA256SUMS`);

  const places: Record<string, Machine[]> = { "every machine": [hub, site], "the hub": [hub], "the site": [site] };
  for (const block of [...blocksOf("operate/install.md"), ...blocksOf("operate/monitoring.md")]) {
    const machines = places[/^# On (.*)/.exec(block)?.[1] ?? ""];
    assert(machines, `This block does not say where it runs:\n${block}`);
    await Promise.all(machines.map((machine) => follow(machine, block)));
  }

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

Deno.test("manual: getting-started.md works, with what it asks the reader to paste", async () => {
  await using usb = new Lab();
  await using hub = await Machine.boot(usb.dir);
  await using site = await Machine.boot(usb.dir);
  await hub.connect(site);
  await Promise.all([hub, site].map((machine) => machine.run("install /media/usb/stowline /usr/local/bin")));
  const blocks = blocksOf("start.md");
  assert.equal(blocks.length, 5, "The page has a block that this test does not run.");
  const [startHub, startAgent, eachWay, send, claim] = blocks as [string, string, string, string, string];

  // The reader leaves `stowline run` in a terminal of its own.
  const detached = (block: string) =>
    block.replace(/^stowline run$/m, "$& &>log & until grep -qs 'node started' log; do sleep 0.1; done");
  const joinToken = /stowline1\.\S+/.exec(await hub.run(detached(startHub)))![0];
  await site.run(`exec <<<${joinToken}\n${detached(startAgent)}`);

  const printed = [];
  for (const part of eachWay.split(/^(?=# )/m)) {
    printed.push(await (part.startsWith("# On the hub") ? hub.run(`cd hub\n${part}`) : site.run(`cd site\n${part}`)));
  }
  assert.match(printed[1]!, /potassium 4\.1/);
  assert.match(printed[2]!, /repeat the test/);

  /** Runs a block's first line, which prints a token, and returns a way to run more with that token. */
  const withToken = async (machine: Machine, folder: string, line: string) => {
    const { token } = JSON.parse(await machine.run(`cd ${folder}; ${line} --json`));
    const run = (script: string) => machine.run(`cd ${folder}; TOKEN=${token}\n${script}`);
    const probe = 'curl -s -H "Authorization: Bearer $TOKEN" http://127.0.0.1:7400/v1/status';
    await until("the node knows the token", async () => (await run(probe)).includes("forbidden"));
    return run;
  };
  const [addSender, ...post] = send.split("\n");
  const asSender = await withToken(site, "site", addSender!);
  const { message_id } = JSON.parse(await asSender(`echo OBX >result.hl7\n${post.join("\n")}`));
  const [addConsumer, take, ack] = claim.split("\n");
  const asConsumer = await withToken(hub, "hub", addConsumer!);
  const [message] = JSON.parse(await asConsumer(take!)).messages;
  assert.deepEqual([message.message_id, atob(message.payload_base64)], [message_id, "OBX\n"]);
  assert.equal(JSON.parse(await asConsumer(ack!.replace("RECEIPT", message.receipt))).settled, 1);
});
