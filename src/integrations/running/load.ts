import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { type Integration, isSink } from "../../integration_settings/integration.ts";
import { integrationType } from "../settings/catalog.ts";
import type { IntegrationHost, IntegrationSetup, SourceOrSink } from "../contract.ts";
import { SettingValues } from "../settings/values.ts";

/** An integration's setup, with the defaults of its type filled in. */
export function setupOf(
  { name, type, settings }: Integration,
  host: IntegrationHost,
  leaveOut: IntegrationSetup["leaveOut"] = () => {},
): IntegrationSetup {
  const defaults = Object.entries(integrationType(type).settings)
    .flatMap(([key, { fallback }]) => fallback === undefined ? [] : [[key, fallback]]);
  return {
    name,
    host,
    leaveOut,
    values: new SettingValues({ ...Object.fromEntries(defaults), ...settings }, host.vault),
  };
}

/** Loads a type's code, and creates its source or sink. */
export async function loadIntegration(type: string, setup: IntegrationSetup): Promise<SourceOrSink> {
  return (await integrationType(type).load()).create(setup);
}

/** Says what works, or throws what does not. `live`: the node runs this integration now. */
export async function testIntegration(integration: Integration, host: IntegrationHost, live: boolean): Promise<string> {
  const { to, channel = DEFAULT_CHANNEL } = integration.settings;
  if (!isSink(integration)) host.receiverOf(to, channel);
  const sourceOrSink = await loadIntegration(integration.type, setupOf(integration, host));
  return await sourceOrSink.test(new AbortController().signal, live);
}
