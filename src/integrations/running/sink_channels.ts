import { RESERVED_PREFIX } from "../../base/message/delivery.ts";
import { composed } from "../../base/text/names.ts";
import { channelsOf, isSinkFor } from "../../integration_settings/integration.ts";
import type { IntegrationSetup } from "../contract.ts";

const LOOK_EVERY_MS = 1000;
// A hub with many agents has many lanes. Listing them gets at most one part in this many of the time.
const REST_FACTOR = 100;

/** The channels that a sink takes from. */
export class SinkChannels {
  /** Whose copies it takes. Without one, it takes only from channels that have no consumers. */
  readonly consumer: string | undefined;
  #seen: string[] = [];
  #nextLookMs = 0;

  constructor(private readonly setup: IntegrationSetup) {
    const consumer = setup.values.optional("consumer");
    this.consumer = consumer && composed(consumer);
  }

  /**
   * The channels as they are now. `goodForMs` is how long a claim may wait before it has to ask again. Throws if none
   * of them has the sink's consumer.
   */
  async current(): Promise<{ channels: string[]; goodForMs: number }> {
    const { values, host: { clock, inbox, integrations, channelsNamedElsewhere } } = this.setup;
    const { consumer } = this;
    const named = values.list("channel");
    if (consumer !== undefined) inbox.checkConsumer(consumer, named.length > 0 ? named : undefined);
    if (named.length > 0) return { channels: named, goodForMs: Infinity };
    const startedMs = clock.monotonicMs();
    if (startedMs >= this.#nextLookMs) {
      const lanes = (await inbox.lanes()).filter((lane) => lane.consumer === consumer);
      this.#seen = [...new Set(lanes.map((lane) => lane.channel))];
      this.#nextLookMs = startedMs + Math.max(LOOK_EVERY_MS, REST_FACTOR * (clock.monotonicMs() - startedMs));
    }
    // A disabled sink counts too: its messages are to wait for it, and not to go elsewhere.
    const spokenFor = new Set([
      ...integrations().filter((other) => isSinkFor(other, consumer)).flatMap(channelsOf),
      ...channelsNamedElsewhere?.() ?? [],
    ]);
    return {
      channels: this.#seen.filter((channel) => !channel.startsWith(RESERVED_PREFIX) && !spokenFor.has(channel)),
      goodForMs: Math.max(0, this.#nextLookMs - clock.monotonicMs()),
    };
  }
}
