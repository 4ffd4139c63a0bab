import type { WireBytes } from "../../src/net/socket_stream.ts";
import type { StreamEnd, Transport, TransportEvents } from "../../src/tunnel/transport.ts";
import type { World } from "./world.ts";

/** Worse than any TCP stream: frames can be lost, repeated and overtaken one by one. */
export interface Weather {
  loss: number;
  duplicates: number;
  overtaking: number;
  maxDelayMs: number;
}

export type LinkEnd = "agent" | "hub";

export const CALM: Weather = { loss: 0, duplicates: 0, overtaking: 0, maxDelayMs: 5 };

interface Surroundings extends World {
  weather(): Weather;
  onCarried(transitMs: number): void;
}

class End implements Transport {
  other!: End;
  /** What this end sends vanishes. */
  muted = false;
  #events: TransportEvents | undefined;
  #lastArrivalMs = 0;

  constructor(private readonly world: Surroundings) {}

  start(events: TransportEvents): void {
    this.#events = events;
  }

  send(frame: Uint8Array): void {
    const { dice, tally, weather } = this.world;
    if (dice.chance(weather().loss)) return tally.count("frame lost");
    const deliver = (): void => {
      this.other.#events?.heard();
      this.other.#events?.frame(frame);
    };
    this.#carry(deliver);
    if (!dice.chance(weather().duplicates)) return;
    tally.count("frame repeated");
    this.#carry(deliver);
  }

  pause(): void {}

  resume(): void {}

  wireBytesRead(): number {
    return 0;
  }

  wireBytes(): WireBytes {
    return { sent: 0, received: 0 };
  }

  close(ending: StreamEnd): void {
    this.#events = undefined;
    this.#carry(() => this.other.fail(ending));
  }

  fail(ending: StreamEnd): void {
    this.#events?.ended(ending);
  }

  #carry(arrive: () => void): void {
    const { time, dice, tally, weather } = this.world;
    const overtakes = dice.chance(weather().overtaking);
    if (overtakes) tally.count("frame overtaking");
    const arrivalMs = Math.max(overtakes ? 0 : this.#lastArrivalMs, time.nowMs + dice.between(1, weather().maxDelayMs));
    this.#lastArrivalMs = Math.max(this.#lastArrivalMs, arrivalMs);
    const sentMs = time.nowMs;
    time.after(arrivalMs - sentMs, () => {
      if (this.muted) return;
      this.world.onCarried(time.nowMs - sentMs);
      arrive();
    });
  }
}

/** One stream between an agent and a hub. */
export class FaultyLink {
  readonly agent: End;
  readonly hub: End;

  constructor(world: Surroundings) {
    this.agent = new End(world);
    this.hub = new End(world);
    this.agent.other = this.hub;
    this.hub.other = this.agent;
  }

  /** Only the ends that are `told` learn of it. The others have to notice the silence. */
  cut(told: readonly LinkEnd[]): void {
    this.agent.muted = true;
    this.hub.muted = true;
    for (const end of told) this[end].fail({ message: "The link was cut." });
  }
}
