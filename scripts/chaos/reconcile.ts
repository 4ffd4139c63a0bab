// Sets what a lane's sender was promised against what its consumer was handed.

export interface Sighting {
  /** The sender's own name for the message, which is also its idempotency key. */
  readonly key: string;
  readonly id: string;
  /** Of the payload. */
  readonly digest: string;
}

export interface Handout extends Sighting {
  /** The node confirmed the consumer's ack. Otherwise it may rightly hand the message out again. */
  readonly acked: boolean;
}

export interface LaneRecord {
  /** In the order sent. */
  readonly accepted: readonly Sighting[];
  /** In the order claimed. */
  readonly handouts: readonly Handout[];
  /** The rows that the receiving store has ever added to this lane. */
  readonly stored: number;
}

export const FAILURES = ["lost", "repeated", "out_of_order", "altered", "unexpected"] as const;
export const COUNTS = ["accepted", "received", "handed_again", ...FAILURES] as const;
export type Tally = Record<(typeof COUNTS)[number], number>;

export function reconcile({ accepted, handouts, stored }: LaneRecord): Tally {
  const tally = sum([]);
  const places = new Map(accepted.map(({ id }, place) => [id, place]));
  const keys = new Set(accepted.map(({ key }) => key));
  const [seen, acked, altered] = [new Set<string>(), new Set<string>(), new Set<string>()];
  let [furthest, again, afterAck] = [-1, 0, 0];

  for (const handout of handouts) {
    const { id, key, digest } = handout;
    const place = places.get(id);
    if (place !== undefined && (accepted[place]!.digest !== digest || accepted[place]!.key !== key)) altered.add(id);
    if (seen.has(id)) {
      again++;
      if (acked.has(id)) afterAck++;
    } else if (place === undefined) {
      // A known key under a new id: the outbox took a retried send for a new message.
      tally[keys.has(key) ? "repeated" : "unexpected"]++;
    } else {
      tally.received++;
      if (place < furthest) tally.out_of_order++;
      furthest = Math.max(furthest, place);
    }
    seen.add(id);
    if (handout.acked) acked.add(id);
  }

  tally.accepted = accepted.length;
  tally.lost = accepted.length - tally.received;
  tally.altered = altered.size;
  // A second copy can hide behind an ack that was cut off, but not from the store's count of rows. Rows that were
  // never handed out count as lost. A message that returns after a confirmed ack is a repeat even without a new row.
  const copies = Math.max(afterAck, Math.min(again, stored - seen.size));
  tally.repeated += copies;
  tally.handed_again = again - copies;
  tally.unexpected += Math.max(0, seen.size - stored, stored - seen.size - copies - tally.lost);
  return tally;
}

export function sum(tallies: readonly Tally[]): Tally {
  const entries = COUNTS.map((name) => [name, tallies.reduce((total, tally) => total + tally[name], 0)]);
  return Object.fromEntries(entries) as Tally;
}
