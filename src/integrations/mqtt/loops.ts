// Keeps a message that a sink published from coming round again through a source.
import type { IPublishPacket } from "mqtt-packet";
import { isLoopback } from "../../base/text/address.ts";
import { isName } from "../../base/text/names.ts";
import { withoutBrackets } from "../../net/address.ts";
import type { IntegrationSetup, SinkMessage } from "../contract.ts";
import { splitList } from "../settings/values.ts";
import { DEFAULT_PORT } from "./session.ts";
import { matchesFilter } from "./topics.ts";

/** In MQTT 5, the user property that lists the nodes that a message has passed. It is kept as metadata too. */
export const VIA = "stowline-via";
const MAX_VIA = 16;

/** The value of `VIA` for a message that this node publishes. */
export function extendVia({ from, heading }: SinkMessage, nodeName: string): string {
  return [...new Set([...splitList(heading.metadata[VIA]).filter(isName), from, nodeName])].slice(-MAX_VIA).join();
}

/** The nodes that a publication has passed. */
export function viaOf({ properties }: IPublishPacket): string[] {
  return splitList([properties?.userProperties?.[VIA] ?? []].flat().join()).slice(-MAX_VIA);
}

/**
 * MQTT 3.1.1 has no properties. There, a source leaves out every topic to which a sink of this node may publish at the
 * same broker.
 */
export function isOwnTopic({ values, host }: IntegrationSetup, topic: string, version: 4 | 5): boolean {
  return host.integrations().some(({ type, enabled, settings: { url, topic: template = "{topic}", ...sink } }) =>
    type === "mqtt-sink" && enabled && (version === 4 || sink.version === "3.1.1") &&
    brokerOf(url!) === brokerOf(values.text("url")) && matchesFilter(filterOf(template), topic)
  );
}

function filterOf(template: string): string {
  return template.replace(/[^/]*\{(topic|type)\}.*/, "#").replace(/[^/]*\{\w+\}[^/]*/g, "+");
}

function brokerOf(url: string): string {
  const { hostname, port } = new URL(url);
  return `${isLoopback(withoutBrackets(hostname)) ? "localhost" : hostname.toLowerCase()}:${port || DEFAULT_PORT}`;
}
