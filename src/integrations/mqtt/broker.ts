// Which broker, and which session at it, an integration's settings name.
import { StowlineError } from "../../base/errors.ts";
import { isLoopback } from "../../base/text/address.ts";
import type { Integration } from "../../integration_settings/integration.ts";
import { withoutBrackets } from "../../net/address.ts";
import type { IntegrationSetup } from "../contract.ts";

/** MQTT's port without TLS. */
export const DEFAULT_PORT = 1883;
const DEFAULT_TLS_PORT = 8883;

/** The name under which the broker keeps this integration's session. */
export function clientIdOf({ name, values, host }: IntegrationSetup): string {
  return values.optional("client_id") ?? defaultClientId(host.nodeName, name);
}

/** HOST:PORT, spelled the same for all the ways to write one url. */
export function brokerOf(url: string): string {
  const { protocol, hostname, port } = new URL(url);
  const host = isLoopback(withoutBrackets(hostname)) ? "localhost" : hostname.toLowerCase();
  return `${host}:${port || (protocol === "mqtts:" ? DEFAULT_TLS_PORT : DEFAULT_PORT)}`;
}

/** The node's MQTT integrations at the same broker as this one, with itself and the disabled ones. */
export function atSameBroker({ values, host }: IntegrationSetup): Integration[] {
  const broker = brokerOf(values.text("url"));
  return host.integrations().filter(({ type, settings }) =>
    type.startsWith("mqtt-") && brokerOf(settings.url!) === broker
  );
}

/** The node's integrations whose settings name the same session as this one's. */
export function usersOfSession(setup: IntegrationSetup): Integration[] {
  return atSameBroker(setup).filter(({ name, settings }) =>
    (settings.client_id ?? defaultClientId(setup.host.nodeName, name)) === clientIdOf(setup)
  );
}

/** Throws if another integration has the session. The broker would drop each of the two whenever the other logs in. */
export function checkSessionIsOwn(setup: IntegrationSetup): void {
  const enabled = usersOfSession(setup).filter(({ enabled }) => enabled);
  const owner = enabled.find(({ type }) => type === "mqtt-source") ?? enabled[0];
  if (!owner || owner.name === setup.name) return;
  throw new StowlineError(
    "invalid_config",
    `The integration ${owner.name} has the same client id at this broker. Change the setting client_id.`,
  );
}

function defaultClientId(nodeName: string, name: string): string {
  return `stowline-${nodeName}-${name}`;
}
