import assert from "node:assert/strict";
import type { IntegrationHost, IntegrationSetup } from "../../../src/integrations/contract.ts";
import { systemClock } from "../../../src/base/time/clock.ts";
import { SinkChannels } from "../../../src/integrations/running/sink_channels.ts";
import { SettingValues } from "../../../src/integrations/settings/values.ts";

Deno.test("the node's own events go only to a sink that names their channel", async () => {
  const lanes = ["stowline.audit", "lab"].map((channel) => ({ channel }));
  const host = {
    clock: systemClock,
    inbox: { lanes: () => lanes },
    integrations: () => [],
  } as unknown as IntegrationHost;
  const channelsFor = async (settings: Record<string, string>) => {
    const setup: IntegrationSetup = { name: "sink", host, values: new SettingValues(settings, host.vault) };
    return (await new SinkChannels(setup).current()).channels;
  };
  assert.deepEqual(await channelsFor({}), ["lab"]);
  assert.deepEqual(await channelsFor({ channel: "stowline.audit" }), ["stowline.audit"]);
});
