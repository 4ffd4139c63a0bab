import assert from "node:assert/strict";
import { resolveConfig } from "../../src/config/load.ts";
import { applyPlan } from "../../src/setup/apply.ts";
import { reviewConfig } from "../../src/setup/config_setup.ts";
import { disagreements, type HubFile } from "../../src/setup/hub_files.ts";
import { readStoredSetup } from "../../src/setup/stored_setup.ts";
import { channels, HOOK, openSite } from "./site.ts";

const lab = (ttl: string, more = "") => `[[channels]]\nname = "lab"\nttl = "${ttl}"\n${more}`;

/** One store, and the files of the hubs that would share it. */
async function openHubs() {
  const node = await openSite();
  const { local } = node.services;
  const hubFiles = new Map<string, HubFile>();
  const take = (hub: string, sections: string) =>
    local.store.db.write((tx) => {
      const head = `[tunnel]\nlisten = "127.0.0.1:1"\n[cluster]\nurl = "postgres://u@127.0.0.1/d"\nkey_file = "k"\n`;
      const config = resolveConfig(`${head}hub = "${hub}"\n${sections}`, node.site.config.path, () => undefined);
      const review = reviewConfig(config, { ...readStoredSetup(local, tx), hubFiles }, {}, node.site.runtime);
      if (review.mistakes.length > 0) return review.mistakes.map(({ text }) => text);
      applyPlan(tx, local, review.plan, "test");
      if (review.remember?.file) hubFiles.set(hub, review.remember.file);
      else if (review.remember) hubFiles.delete(hub);
      return review.changes.map(({ action, name }) => `${action} ${name}`);
    });
  return { ...node, take, differences: () => disagreements(hubFiles).map(({ entry }) => entry) };
}

Deno.test("among hubs, the latest edit holds, and a start is no edit", async () => {
  await using hubs = await openHubs();
  assert.deepEqual(await hubs.take("a", lab("1h")), ["add lab"]);
  assert.deepEqual(await hubs.take("b", lab("1h")), []);
  assert.deepEqual(await hubs.take("b", lab("2h")), ["update lab"]);
  assert.deepEqual(await hubs.take("a", lab("1h")), []);
  assert.deepEqual(await hubs.take("new", lab("1h")), []);
  assert.deepEqual(hubs.differences(), ["channel lab"]);
  assert.deepEqual(await hubs.take("new", lab("1h", "adopt = true")), ["update lab"]);
  assert.deepEqual(await hubs.take("b", lab("1h")), []);
  assert.deepEqual(hubs.differences(), []);
});

Deno.test("among hubs, an entry lasts while any file declares it", async () => {
  await using hubs = await openHubs();
  hubs.write("ehr.secret", "old");
  for (const hub of ["a", "b"]) await hubs.take(hub, HOOK + lab("1h"));
  assert.deepEqual(await hubs.take("empty", ""), []);
  hubs.write("ehr.secret", "new");
  assert.deepEqual(await hubs.take("a", HOOK + lab("1h")), ["update ehr"]);
  hubs.write("ehr.secret", "old");
  assert.deepEqual(await hubs.take("b", HOOK + lab("1h")), []);
  assert.deepEqual(await hubs.take("a", ""), []);
  assert.deepEqual(await hubs.take("b", ""), ["remove ehr", "remove lab", "remove hook"]);
});

Deno.test("among hubs, only an edit reorders channels, and a port needs its hub", async () => {
  await using hubs = await openHubs();
  await hubs.take("a", channels("x", "y"));
  assert.deepEqual(await hubs.take("b", channels("y", "x")), []);
  assert.deepEqual(await hubs.take("a", channels("x", "z", "y")), ["add z"]);
  assert.deepEqual(await hubs.take("b", channels("y", "x")), []);
  assert.deepEqual(hubs.services.channels.list().map(({ name }) => name), ["x", "z", "y"]);
  const source = (name: string, more = "") =>
    `[[integrations]]\nname = "${name}"\ntype = "mllp-source"\nsettings = { listen = "127.0.0.1:2575", to = "site"${more} }`;
  assert.match((await hubs.take("c", source("c")))[0]!, /uses a port on one machine.*hub = "c"/);
  for (const hub of ["c", "d"]) assert.deepEqual(await hubs.take(hub, source(hub, `, hub = "${hub}"`)), [`add ${hub}`]);
});
