// What the site has set up itself, in its file or by commands, wins over a config from its hub.
import { addressOfUrl, isLoopback, parseAddress } from "../../base/text/address.ts";
import { includesName } from "../../base/text/names.ts";
import { isPushed } from "../../config/declared.ts";
import type { Mistake } from "../../config/mistakes.ts";
import type { Config } from "../../config/schema.ts";
import type { Integration } from "../../integration_settings/integration.ts";
import { overlapWarnings } from "../../integration_settings/overlaps.ts";
import { DEFAULT_PORT as MQTT_PORT } from "../../integrations/mqtt/broker.ts";
import { reachOf } from "../../integrations/settings/reach.ts";
import type { Declaration, DeclaredIntegration, DeclaredSetup } from "../setup.ts";
import type { StoredSetup } from "../stored_setup.ts";

/** The set-up without the entries whose names are the site's own, and those, each as `channel NAME`. */
export function withoutOverridden(
  setup: DeclaredSetup,
  stored: StoredSetup,
): { setup: DeclaredSetup; overridden: string[] } {
  const overridden: string[] = [];
  function rest<T extends Declaration>(kind: string, entries: readonly T[], own: readonly { name: string }[]): T[] {
    const taken = own.map(({ name }) => name);
    const { kept = [], lost = [] } = Object.groupBy(entries, ({ name }) => includesName(taken, name) ? "lost" : "kept");
    overridden.push(...lost.map(({ name }) => `${kind} ${name}`));
    return kept;
  }
  const ownChannels = stored.channels.filter((each) => (each.added || each.declared_in) && !isPushed(each));
  const channels = rest("channel", setup.channels, ownChannels);
  const integrations = rest("integration", setup.integrations, ownIntegrations(stored));
  return { setup: { ...setup, channels, integrations }, overridden };
}

/** Why the integration would get in the way of the node or of the site's own integrations. */
export function findIntrusions(integration: DeclaredIntegration, stored: StoredSetup, config: Config): Mistake[] {
  if (!integration.enabled) return [];
  const own = ownIntegrations(stored);
  const taken = takenPorts(own, config);
  const ports = listenPortsOf(integration).filter((port) => taken.has(port))
    .map((port) => `the port ${port} belongs to the site's ${taken.get(port)}. Choose another.`);
  const overlaps = own.flatMap((other) => overlapWarnings([other, integration]));
  const sessions = own.filter((other) => takesSessionOf(integration, other))
    .map(({ name }) => `the client_id belongs to the site's integration ${name}. Choose another.`);
  return [...ports, ...overlaps, ...sessions].map((text) => ({ path: integration.path, text }));
}

/** The drain order, with the hub's channels behind those of the site's file. */
export function behindOwnChannels(order: readonly string[], setup: DeclaredSetup, stored: StoredSetup): string[] {
  const inFile = new Set(stored.channels.filter((each) => each.declared_in && !isPushed(each)).map(({ name }) => name));
  const pushed = new Set(setup.channels.map(({ name }) => name));
  const end = order.findLastIndex((name) => inFile.has(name)) + 1;
  const head = order.slice(0, end);
  return [...head.filter((name) => !pushed.has(name)), ...head.filter((name) => pushed.has(name)), ...order.slice(end)];
}

export function listenPortsOf(integration: Integration): number[] {
  return reachOf(integration, "listen").flatMap(({ value }) => parseAddress(value)?.port ?? []);
}

/** At any broker, since one broker has many names. The default id is `stowline-NODE-NAME`. */
function takesSessionOf({ settings: { client_id: id } }: Integration, { name, type, settings }: Integration): boolean {
  if (id === undefined || !type.startsWith("mqtt-")) return false;
  return settings.client_id ? id === settings.client_id : id.startsWith("stowline-") && id.endsWith(`-${name}`);
}

function ownIntegrations({ integrations }: StoredSetup): Integration[] {
  return integrations.filter((each) => !isPushed(each));
}

/**
 * Whose each port is, on any address, since names and wildcards hide which ones meet. A port of this machine to which
 * the site sends a credential counts too: a listener there could take the credential while the real one is down.
 */
function takenPorts(own: readonly Integration[], { api, remote }: Config): Map<number, string> {
  const withCredentials = own.filter((each) => reachOf(each, "credential").length > 0);
  const localPorts = withCredentials.flatMap((each) => reachOf(each, "dial")).map(({ value }) => value)
    .concat(Object.values(remote.credentials).flat())
    .flatMap((place) => URL.parse(place) ?? []).filter((url) => isLoopback(addressOfUrl(url).host))
    .map((url) => url.port || url.protocol.startsWith("http") ? addressOfUrl(url).port : MQTT_PORT);
  return new Map([
    ...localPorts.map((port) => [port, "server that gets a credential"] as const),
    ...own.flatMap((each) => listenPortsOf(each).map((port) => [port, `integration ${each.name}`] as const)),
    [api.listen.port, "API"],
  ]);
}
