// Keeps a message that a sink published from coming round again through a source.
import { isName } from "../../base/text/names.ts";
import type { IntegrationHost, IntegrationSetup, SinkMessage } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { splitList } from "../settings/values.ts";
import { atSameBroker } from "./broker.ts";
import type { MqttVersion, Publication } from "./packets.ts";
import { matchesFilter } from "./topics.ts";

/** In MQTT 5, the user property that lists the nodes that a message has passed. It is kept as metadata too. */
export const VIA = "stowline-via";
const MAX_VIA = 16;
const MAX_ECHOES = 16_384;
// An echo that never comes must not hide a device's equal message for long.
const ECHO_WAIT_MS = 10 * 60_000;

/** The value of `VIA` for a message that this node publishes. */
export function extendVia({ from, heading }: SinkMessage, nodeName: string): string {
  return [...new Set([...splitList(heading.metadata[VIA]).filter(isName), from, nodeName])].slice(-MAX_VIA).join();
}

/** The nodes that a publication has passed. */
export function viaOf({ userProperties }: Publication): string[] {
  return userProperties.flatMap(([name, value]) => name === VIA ? splitList(value) : []).slice(-MAX_VIA);
}

const echoesByHost = new WeakMap<IntegrationHost, Echoes>();

/**
 * What a node's sinks have published and its sources are yet to get back. MQTT 3.1.1 has no properties to carry `VIA`,
 * so there a source knows an echo by its topic and payload.
 */
export class Echoes {
  /** By source, the sink's version and content. The oldest come first. */
  readonly #expected = new Map<string, { count: number; untilMs: number }>();

  /** The one list that a node's sinks and sources share. */
  static of(host: IntegrationHost): Echoes {
    if (!echoesByHost.has(host)) echoesByHost.set(host, new Echoes());
    return echoesByHost.get(host)!;
  }

  /** Notes what a sink is about to publish. Returns a function that takes the note back. */
  expect(sink: IntegrationSetup, version: MqttVersion, topic: string, payload: Uint8Array): () => void {
    const nowMs = sink.host.clock.monotonicMs();
    const keys = atSameBroker(sink)
      .filter(({ type }) => type === "mqtt-source")
      .filter(({ settings }) => splitList(settings.topic).some((filter) => matchesFilter(filter, topic)))
      .map(({ name }) => `${name} ${version} ${digestOf(topic, payload)}`);
    this.#trim(nowMs);
    for (const key of keys) {
      const count = (this.#expected.get(key)?.count ?? 0) + 1;
      this.#expected.delete(key);
      this.#expected.set(key, { count, untilMs: nowMs + ECHO_WAIT_MS });
    }
    return () => keys.forEach((key) => this.#take(key));
  }

  /** True if this node has published it. Each note answers for one publication. */
  isEcho({ name, host }: IntegrationSetup, version: MqttVersion, publication: Publication): boolean {
    const via = viaOf(publication);
    if (via.length > 0 || this.#expected.size === 0) return via.includes(host.nodeName);
    this.#trim(host.clock.monotonicMs());
    const content = digestOf(publication.topic, publication.payload);
    // From MQTT 5 to MQTT 5, the echo would have had `VIA`.
    return this.#take(`${name} 4 ${content}`) || (version === 4 && this.#take(`${name} 5 ${content}`));
  }

  #take(key: string): boolean {
    const echo = this.#expected.get(key);
    if (!echo) return false;
    echo.count--;
    if (echo.count === 0) this.#expected.delete(key);
    return true;
  }

  #trim(nowMs: number): void {
    for (const [key, { untilMs }] of this.#expected) {
      if (untilMs > nowMs && this.#expected.size <= MAX_ECHOES) return;
      this.#expected.delete(key);
    }
  }
}
