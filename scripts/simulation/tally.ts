export const EVENTS = [
  "frame lost",
  "frame repeated",
  "frame overtaking",
  "cut",
  "one-way silence",
  "crash",
  "clock jump",
  "long outage",
  "sender full",
  "receiver full",
  "rejected",
  "expired",
  "large message",
  "burst",
  "delivered",
] as const;

/** How often each thing really happened, so that a run in which a fault never fired can be told from one that coped. */
export class Tally {
  readonly counts: Record<string, number> = Object.fromEntries(EVENTS.map((event) => [event, 0]));

  count(event: (typeof EVENTS)[number]): void {
    this.counts[event]!++;
  }

  get neverHappened(): string[] {
    return EVENTS.filter((event) => this.counts[event] === 0);
  }
}
