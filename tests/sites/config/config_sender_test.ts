import assert from "node:assert/strict";
import { join } from "node:path";
import { fleetConfigsOf } from "../../../src/app/fleet_configs.ts";
import { CONFIGS } from "../../../src/base/message/own_channels.ts";
import { addGap, openGaps } from "../../../src/messages/gaps/gap_list.ts";
import { applyToFleet, readConfigForSites } from "../../../src/operations/fleet_config/apply.ts";
import { previewChange } from "../../../src/operations/fleet_config/dry_run.ts";
import { readProgress } from "../../../src/operations/fleet_config/progress.ts";
import { packReport } from "../../../src/sites/packed_report.ts";
import { channels, openSite } from "../../setup/site.ts";
import { filesHolding } from "../../support/files.ts";
import { siteReport } from "../../support/site_report.ts";

const WARDS = { kind: "group", name: "wards" } as const;

/** A store with one site, `ward`, that is offline. */
async function openHub() {
  const opened = await openSite();
  const { services, services: { local } } = opened;
  await services.peers.addPeer({ peer_id: "ward", scopes: ["tunnel:connect"], groups: ["wards"] }, "test");
  const { sender, versions } = fleetConfigsOf(services);
  const waiting = async () => (await local.outbox.list({ channel: CONFIGS }, 100)).messages.map(({ id }) => id);
  return {
    ...opened,
    versions,
    waiting,
    sent: () => sender.survey()[0]!.sent!,
    round: () => sender.send(sender.survey()),
    apply: (text: string) => applyToFleet(services, { target: WARDS, text, verb: "apply", actor: "cli:alice" }),
    state: async () => (await readProgress(services))[0]!.state,
    /** The offer leaves the outbox, and the site reports this. */
    async hear({ serial, digest }: { serial: number; digest: string }, version = "group wards v1") {
      await local.outbox.purge({ channel: CONFIGS, ids: await waiting() }, "test").catch(() => {});
      const fleet_config = { serial, digest, state: "applied", version, error: null, overridden: [] };
      await local.siteReports.takeFromBundle("ward", packReport(siteReport({ fleet_config })));
    },
  };
}

Deno.test("an offline site has one offer waiting, and the hub keeps twenty sealed versions", async () => {
  await using hub = await openHub();
  for (let count = 1; count <= 22; count++) assert.equal(await hub.apply(channels(`private-${count}`)), count);
  assert.equal(await hub.apply(channels("private-22")), 22);
  await hub.round();
  assert.deepEqual(await hub.waiting(), [hub.sent().messageId]);
  const { reader } = hub.services.local.store.db;
  assert.equal(hub.versions.history(reader, WARDS)!.versions.length, 20);
  assert.equal(hub.versions.text(reader, WARDS, 3), channels("private-3"));
  assert.throws(() => hub.versions.text(reader, WARDS, 2), /has no version 2/);
  assert.deepEqual(filesHolding(hub.site.paths.dir, "private-"), []);
});

Deno.test("a file is read however it was saved, but an empty one is taken for an accident", async () => {
  await using hub = await openHub();
  const read = (text: string) => {
    hub.write("sites.toml", text);
    return readConfigForSites(join(hub.site.dir, "sites.toml"));
  };
  assert.equal(read(`\ufeff${channels("a").replaceAll("\n", "\r\n")}`), channels("a"));
  assert.equal(read("channels = []\n"), "");
  assert.throws(() => read("\n"), /is empty.*fleet config clear/);
  assert.throws(() => read("#".repeat(200_000)), /over 128 KiB/);
});

Deno.test("a site that was restored gets its config again", async () => {
  await using hub = await openHub();
  await hub.apply(channels("a"));
  const first = hub.sent();
  await hub.apply(channels("b"));
  await hub.hear(hub.sent());
  const { steady } = hub.services.local.store.db;
  const later = steady.now() + 60_000;
  steady.now = () => later;
  await hub.round();
  assert.deepEqual([await hub.state(), await hub.waiting()], ["applied", []]);
  await hub.hear(first);
  await hub.round();
  await hub.round();
  assert.deepEqual([await hub.state(), (await hub.waiting()).length, hub.sent().serial], ["waiting", 1, 2]);
});

Deno.test("a config that a restore has lost leaves no gap for anyone to clear", async () => {
  await using hub = await openHub();
  const { db } = hub.services.local.store;
  const gap = { box: "outbox", peer: "ward", first_sequence: 2, last_sequence: 2, found_at: 0 } as const;
  await db.write((tx) => [CONFIGS, "lab"].forEach((channel) => addGap(tx, { ...gap, channel })));
  assert.deepEqual(openGaps(db.reader).map(({ channel }) => channel), ["lab"]);
});

Deno.test("a hub that was restored rolls no site back until someone applies a config", async () => {
  await using hub = await openHub();
  await hub.hear({ serial: 5, digest: "from the lost store" });
  await hub.round();
  assert.deepEqual([await hub.state(), await hub.waiting()], ["ahead", []]);
  await hub.apply(channels("a"));
  assert.equal(hub.sent().serial, 6);
  await hub.hear({ serial: 9, digest: "from the lost store" });
  await hub.round();
  assert.deepEqual([await hub.state(), await hub.waiting()], ["ahead", []]);
  await hub.apply(channels("a"));
  assert.deepEqual([await hub.state(), hub.sent().serial], ["waiting", 10]);
});

Deno.test("a release that takes no config is sent none until it is upgraded", async () => {
  await using hub = await openHub();
  const announce = hub.services.local.features.exchangeWith("ward").note;
  await announce([]);
  await hub.apply(channels("a"));
  assert.deepEqual([await hub.state(), await hub.waiting()], ["too_old", []]);
  const [preview] = await previewChange(hub.services, {
    target: WARDS,
    text: channels("b"),
    verb: "apply",
    actor: "a",
  });
  assert.match(preview!.error!, /takes no config/);
  await announce([CONFIGS]);
  await hub.round();
  assert.equal((await hub.waiting()).length, 1);
});

Deno.test("a dry run for an offline site starts from what it runs", async () => {
  await using hub = await openHub();
  await hub.apply(channels("a", "b"));
  await hub.hear(hub.sent());
  await hub.apply(channels("c"));
  const text = `${channels("a")}ttl = "1h"\n`;
  const [site] = await previewChange(hub.services, { target: WARDS, text, verb: "apply", actor: "cli:alice" });
  const changes = site!.changes.map(({ action, name, keys }) => [action, name, ...keys].join(" "));
  assert.deepEqual([site!.checked_by, changes, hub.sent().serial], ["hub", ["update a ttl", "remove b"], 2]);
});
