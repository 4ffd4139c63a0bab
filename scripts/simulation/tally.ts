const EVENTS = [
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
  "hub restored",
  "agent restored",
  "lost to a restore",
  "gap shown at both ends",
  "gap that cannot be known",
  "backlog folded",
  "channel full",
  "too large to send",
  "quiet lane through a full hub",
  "key rotated",
  "messages in a bundle",
  "send repeated",
  "lease abandoned",
  "copy delivered",
  "copy dead for one consumer only",
  "passed in an unordered channel",
  "found at its sender",
  "found at its receiver",
  "gap filled",
  "replay delivered",
  "history gave way",
  "outcome: consumed",
  "outcome: refused",
  "outcome lost to a restore or to damage",
  "request answered",
  "request timed out",
  "sent to a group",
  "payload shared",
  "dropped",
  "dead letter: rejected",
  "dead letter: expired",
  "dead letter: damaged",
  "dead letter: attempts",
  "cause named",
  "large message",
  "burst",
  "delivered",
  "standoff",
] as const;
/** These take hundreds of seeds to come about. */
const RARE: readonly string[] = ["standoff", "gap that cannot be known", "copy dead for one consumer only"];

/** How often each thing really happened, so that a run in which a fault never fired can be told from one that coped. */
export class Tally {
  readonly counts: Record<string, number> = Object.fromEntries(EVENTS.map((event) => [event, 0]));

  count(event: (typeof EVENTS)[number]): void {
    this.counts[event]!++;
  }

  /** Adds the counts of another tally. */
  add(counts: Readonly<Record<string, number>>): void {
    for (const event of EVENTS) this.counts[event]! += counts[event]!;
  }

  get neverHappened(): string[] {
    return EVENTS.filter((event) => this.counts[event] === 0 && !RARE.includes(event));
  }
}
