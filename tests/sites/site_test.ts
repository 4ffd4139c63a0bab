import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { deflateRawSync } from "node:zlib";
import fc from "fast-check";
import { sitesOf } from "../../src/app/sites.ts";
import { readWithoutRoomUse } from "../../src/app/status.ts";
import { sitesText, siteText } from "../../src/cli/site_text.ts";
import { siteMetrics } from "../../src/http/api/site_metrics.ts";
import { releasePeer } from "../../src/messages/removed_peers.ts";
import { MAX_PACKED_BYTES, packReport, unpackReport } from "../../src/sites/packed_report.ts";
import { reportedProblems } from "../../src/sites/site_problems.ts";
import { openNode } from "../health/node.ts";
import { SEEDED } from "../support/properties.ts";
import { failing, siteReport } from "../support/site_report.ts";

const pack = (json: unknown) => deflateRawSync(JSON.stringify(json));

async function openFleet(...names: string[]) {
  const node = await openNode("hub");
  const { services, time } = node;
  for (const peer_id of names) await node.run(services.peers.addPeer({ peer_id, scopes: ["tunnel:connect"] }, "test"));
  return Object.assign(node, {
    sites: async () => sitesOf(services, await readWithoutRoomUse(services)),
    async connect(name: string, packed: Uint8Array | undefined, link = {}) {
      services.links.report(name, { connected: true, last_contact: services.runtime.clock.wallMs(), ...link });
      services.local.siteReports.takeFromTunnel(name, packed);
      await time.pass(1000);
    },
  });
}

Deno.test("sites with a fault come first, and each says what the hub can know of it", async () => {
  await using hub = await openFleet("a-healthy", "b-new", "c-released", "d-failing", "e-lost");
  await hub.connect("a-healthy", packReport(siteReport()));
  await hub.connect("c-released", undefined, { version: "0.1.0", backlog: 4, dead_letters: 2 });
  await hub.connect("d-failing", packReport(siteReport(failing("printer", "It is off."))));
  await hub.connect("e-lost", packReport(siteReport()));
  hub.services.links.report("e-lost", { connected: false });
  await hub.send("e-lost", "orders");
  await hub.time.pass(120_000);

  const sites = await hub.sites();
  assert.deepEqual(
    sites.map(({ name, state, limited, problems }) => [name, state, limited, problems.map((it) => it.kind)]),
    [
      ["d-failing", "connected", false, ["integration_failing"]],
      ["e-lost", "offline", false, ["site_offline", "link_down"]],
      ["c-released", "connected", true, ["dead_letters"]],
      ["a-healthy", "connected", false, []],
      ["b-new", "not_joined", false, []],
    ],
  );
  assert.deepEqual(sites.map(({ report_age_ms: ageMs }) => ageMs && Math.round(ageMs / 60_000)), [0, 2, null, 0, null]);
  assert.deepEqual(await hub.kinds(), ["site_problem d-failing/undefined", "link_down e-lost/orders"]);

  await hub.run(hub.services.peers.updatePeer("d-failing", { enabled: false }, "test"));
  assert.deepEqual(await hub.kinds(), ["link_down e-lost/orders"]);
  await hub.run(releasePeer(hub.services.local, "d-failing"));
  assert.equal(hub.services.local.siteReports.get("d-failing"), undefined);
});

Deno.test("a next step names the hub's command where the site allows it, and else says where to go", () => {
  const next_step = "See `stowline inbox list --status dead_letter`. Run `stowline doctor` or `stowline fleet apply`.";
  const problems = [{ ...failing("printer", "").problems[0]!, next_step }];
  assert.equal(
    reportedProblems("ward", siteReport({ allow: ["messages"], problems }))[0]!.next_step,
    "See `stowline fleet inbox list ward --status dead_letter`. Run `stowline doctor` at the site or `stowline fleet apply`.",
  );
});

Deno.test("a next step that names another node's command is not turned into the site's", () => {
  const next_step = "Run `stowline inbox retry` on hub. Run `stowline status` there, or `stowline join` at the site.";
  const problems = [{ ...failing("printer", "").problems[0]!, next_step }];
  assert.equal(reportedProblems("ward", siteReport({ allow: ["messages"], problems }))[0]!.next_step, next_step);
});

Deno.test("the age of a site's backlog allows for the site's clock", async () => {
  await using hub = await openFleet("ward");
  const oldest_at = hub.services.runtime.clock.wallMs() + 3_600_000 - 59_000;
  const held = { waiting: 1, dead_letter: 0, oldest_at };
  const channels = [{ channel: "lab", outbox: held, inbox: held }];
  await hub.connect("ward", packReport(siteReport({ clock_skew_ms: 3_600_000, channels })));
  assert.equal((await hub.sites())[0]!.report!.channels[0]!.inbox.oldest_ms, 60_000);
});

Deno.test("what a site reports cannot steer a terminal, break a scrape, or grow without bound", async () => {
  await using hub = await openFleet("ward");
  const text = `\x1b[2J\r\nstowline_fake 1\u202e"}\\${"x".repeat(1500)}`;
  const { integrations, problems: [problem] } = failing(text, text);
  const problems = [problem, problem, { ...problem, kind: text }];
  await hub.connect(
    "ward",
    pack({ ...siteReport(), version: text, allow: Array(17).fill("x"), integrations, problems }),
  );
  const [site] = await hub.sites();
  const metrics = siteMetrics([site!]);
  for (const shown of [sitesText([site!], 0), siteText(site!, 0), metrics, (await hub.status()).warnings.join()]) {
    assert.match(shown, /\\u001b\[2J stowline_fake/);
    assert.doesNotMatch(shown, /[^\P{Cc}\n]|\u202e|^stowline_fake|x{1001}/mu);
  }
  assert.equal(site!.report!.allow.length, 16);
  const series = [...metrics.matchAll(/^stowline_site_problems\{agent="ward",kind="(\w+)".* (\d)$/gm)];
  assert.deepEqual(series.map((match) => match.slice(1)), [["integration_failing", "2"], ["unknown", "1"]]);
});

Deno.test("bytes that are no report are passed over, and a large report keeps its first entries", () => {
  const changed = fc.dictionary(fc.constantFrom(...Object.keys(siteReport())), fc.jsonValue());
  fc.assert(
    fc.property(fc.uint8Array(), changed, (bytes, fields) => {
      assert.equal(unpackReport(bytes), undefined);
      const report = unpackReport(pack({ ...siteReport(), ...fields }));
      if (report) assert.deepEqual(unpackReport(packReport(report)), report);
    }),
    SEEDED,
  );
  assert.equal(unpackReport(pack({ ...siteReport(), version: " ".repeat(10_000_000) })), undefined);

  const problems = Array.from(
    { length: 100 },
    (_, n) => failing(`n${n}`, randomBytes(400).toString("hex")).problems[0]!,
  );
  const packed = packReport(siteReport({ problems }));
  assert(packed.length <= MAX_PACKED_BYTES);
  assert.deepEqual(unpackReport(packed)!.problems, problems.slice(0, 25));
});
