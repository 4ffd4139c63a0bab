import assert from "node:assert/strict";
import { startConfigSending } from "../../src/app/features/pushed_config.ts";
import { fleetConfigsOf } from "../../src/app/fleet_configs.ts";
import { applyToFleet } from "../../src/operations/fleet_config/apply.ts";
import { removePeer } from "../../src/operations/remove_peer.ts";
import { packReport } from "../../src/sites/packed_report.ts";
import { openNode } from "../health/node.ts";
import { siteReport } from "../support/site_report.ts";

Deno.test("a hub opens a site's report when a new one has come, and not in every round", async () => {
  await using hub = await openNode("hub");
  const { services, services: { local: { siteReports, store: { keys: { cipher } } } }, time } = hub;
  for (const peer_id of ["a", "b"]) {
    await hub.run(services.peers.addPeer({ peer_id, scopes: ["tunnel:connect"] }, "test"));
    siteReports.takeFromTunnel(peer_id, packReport(siteReport()));
  }
  await using _sending = await startConfigSending({ services } as never);
  await time.pass(60_000);
  const opened: string[] = [];
  const open = cipher.open.bind(cipher);
  cipher.open = (sealed, identity) => (opened.push(String(identity)), open(sealed, identity));
  const reportsOpened = () => new Set(opened.filter((identity) => identity.startsWith("site_reports/")));

  await time.pass(60_000);
  assert.deepEqual(reportsOpened(), new Set());
  siteReports.takeFromTunnel("b", packReport(siteReport()));
  await time.pass(60_000);
  assert.deepEqual(reportsOpened(), new Set(["site_reports/b"]));

  const fleet_config = { serial: 3, digest: "lost", state: "applied", version: "v", error: null, overridden: [] };
  siteReports.takeFromTunnel("a", packReport(siteReport({ fleet_config })));
  await time.pass(60_000);
  assert.deepEqual((await hub.status()).problems.map(({ kind }) => kind), ["sites_ahead"]);
});

Deno.test("a removed site's own file does not pass to its namesake, and can be restored", async () => {
  await using hub = await openNode("hub");
  const { services, services: { peers, local: { store: { db } } }, run, time } = hub;
  const { sender, versions } = fleetConfigsOf(services);
  const target = { kind: "site", name: "ward" } as const;
  const text = '[[channels]]\nname = "lab"\n';
  const add = () => run(peers.addPeer({ peer_id: "ward", scopes: ["tunnel:connect"] }, "test"));
  await using _sending = await startConfigSending({ services } as never);
  const removals = {
    "cli:bo": () => run(removePeer(services, "ward", "cli:bo")),
    // As when its entry leaves the hub's config.
    node: () => run(peers.removePeer("ward", "test")).then(() => time.pass(1000)),
  };
  await add();
  for (const [actor, remove] of Object.entries(removals)) {
    const version = await run(applyToFleet(services, { target, text, verb: "apply", actor: "cli:alice" }));
    await remove();
    await add();
    const [{ desired, sent }] = sender.survey();
    assert.deepEqual([desired.layers, desired.actor, sent], [[], actor, undefined]);
    assert.equal(versions.text(db.reader, target, version), text);
  }
});
