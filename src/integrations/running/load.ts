import { isPushed } from "../../config/declared.ts";
import { type Integration, isSink } from "../../integration_settings/integration.ts";
import { integrationType } from "../settings/catalog.ts";
import type { IntegrationHost, IntegrationSetup, SourceOrSink } from "../contract.ts";
import { checkSourceAddress } from "../source_address.ts";
import { checkWithinLimits } from "../limits/check.ts";
import { SettingValues } from "../settings/values.ts";

/** An integration's setup, with the defaults of its type filled in. */
export function setupOf(
  integration: Integration,
  host: IntegrationHost,
  leaveOut: IntegrationSetup["leaveOut"] = () => {},
): IntegrationSetup {
  const { name, type, settings } = integration;
  const limits = isPushed(integration) ? host.siteLimits() : undefined;
  const defaults = Object.entries(integrationType(type).settings)
    .flatMap(([key, { fallback }]) => fallback === undefined ? [] : [[key, fallback]]);
  return {
    name,
    host,
    limits,
    leaveOut,
    values: new SettingValues({ ...Object.fromEntries(defaults), ...settings }, host.vault, limits),
  };
}

/** Loads a type's code, and creates its source or sink. Throws for one that goes beyond its limits. */
export async function loadIntegration(integration: Integration, setup: IntegrationSetup): Promise<SourceOrSink> {
  if (setup.limits) await checkWithinLimits(integration, setup.limits);
  return (await integrationType(integration.type).load()).create(setup);
}

/** Says what works, or throws what does not. `live`: the node runs this integration now. */
export async function testIntegration(integration: Integration, host: IntegrationHost, live: boolean): Promise<string> {
  if (!isSink(integration)) checkSourceAddress(host, integration.settings);
  const sourceOrSink = await loadIntegration(integration, setupOf(integration, host));
  return await sourceOrSink.test(new AbortController().signal, live);
}
