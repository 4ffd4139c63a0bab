import assert from "node:assert/strict";
import { CONFIGS, RELEASES } from "../../src/base/message/own_channels.ts";
import { utf8 } from "../support/stores.ts";
import { Sites } from "./sites.ts";

Deno.test("a bundle counts its users' messages, whether own ones go before or after them", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  await sites.roundTrip();
  for (const text of ["one", "two", "three"]) await hub.send(text);
  for (const channel of [CONFIGS, RELEASES]) {
    await hub.services.local.own.send({ peer: "site", channel, payload: utf8("{}") });
  }
  const bundle = await hub.export();
  assert.deepEqual([bundle.messages, bundle.left], [3, []]);
  await agent.import(bundle);
  assert.equal((await agent.services.inbox.list({ channel: RELEASES }, 10)).messages.length, 1);
});

Deno.test("a bundle from before an upgrade takes no feature away, and one from after a downgrade does", async () => {
  await using sites = await Sites.open();
  const { hub, agent } = sites;
  const asOlderRelease = async () => {
    const { features } = agent.services.local;
    const { understood } = features.exchangeWith("hub");
    Object.assign(features, { understood: [] });
    return await agent.export().finally(() => Object.assign(features, { understood }));
  };
  const takesConfigs = () => hub.services.local.features.understands("site", CONFIGS);
  const late = await asOlderRelease();
  await hub.import(late);
  assert.equal(takesConfigs(), "no");
  await sites.roundTrip();
  await hub.import(late);
  assert.equal(takesConfigs(), "yes");

  hub.services.links.report("site", { connected: true });
  await hub.import(await asOlderRelease());
  assert.equal(takesConfigs(), "yes");
  hub.services.links.report("site", { connected: false });
  await agent.import(await hub.export());
  await hub.import(await asOlderRelease());
  assert.equal(takesConfigs(), "no");
});

Deno.test("an export says what it holds back from a site that has not been heard from", async () => {
  await using sites = await Sites.open();
  await sites.hub.services.local.own.send({ peer: "site", channel: CONFIGS, payload: utf8("{}") });
  const early = await sites.hub.export();
  await sites.roundTrip();
  assert.deepEqual([early.cargo, early.held_back, (await sites.hub.export()).held_back], [[], ["config"], []]);
});
