import { type ClusterOptions, tokenOf } from "../options.ts";
import type { Mirror } from "../storage/mirror.ts";

const PREFIX = "sinks.";

/**
 * The channels that each hub's sinks name, so that a sink without a channel leaves them alone on every hub. A hub's
 * record stays while the hub is down: its messages are to wait for it.
 */
export class SharedSinkChannels {
  constructor(private readonly options: ClusterOptions, private readonly mirror: Mirror<string[]>) {}

  /** Those of the other hubs, as last watched. */
  elsewhere(): string[] {
    const own = this.#key();
    return [...this.mirror.entries(PREFIX)].flatMap(([key, channels]) => key === own ? [] : channels);
  }

  /** Writes this hub's, if they have changed. */
  async save(): Promise<void> {
    const channels = [...new Set(this.options.sinkChannels())].sort();
    const key = this.#key();
    if ((this.mirror.value(key) ?? []).join() !== channels.join()) await this.mirror.update(key, () => channels);
  }

  #key(): string {
    return PREFIX + tokenOf(this.options.sealing, "hub", this.options.hubId);
  }
}
