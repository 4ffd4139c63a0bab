import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { type Integration, isSink } from "../../integration_settings/integration.ts";
import { connectorType } from "../settings/catalog.ts";
import type { Connector, Host, Setup } from "../contract.ts";
import { Values } from "../settings/values.ts";

export function setupOf({ name, type, settings }: Integration, host: Host): Setup {
  const defaults = Object.entries(connectorType(type).settings)
    .flatMap(([key, { fallback }]) => fallback === undefined ? [] : [[key, fallback]]);
  return { name, host, values: new Values({ ...Object.fromEntries(defaults), ...settings }, host.vault) };
}

export async function loadConnector(type: string, setup: Setup): Promise<Connector> {
  return (await connectorType(type).load()).create(setup);
}

/** Says what works, or throws what does not. `live`: the node runs this integration now. */
export async function testIntegration(integration: Integration, host: Host, live: boolean): Promise<string> {
  const { to, channel = DEFAULT_CHANNEL } = integration.settings;
  if (!isSink(integration)) host.receiverOf(to, channel);
  const connector = await loadConnector(integration.type, setupOf(integration, host));
  return await connector.test(new AbortController().signal, live);
}
