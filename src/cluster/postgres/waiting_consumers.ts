import { IS_OWN_CHANNEL } from "../../base/message/own_channels.ts";
import { allSpellings } from "../../base/text/names.ts";
import type { Cancel, Clock } from "../../base/time/clock.ts";
import { sha256Hex } from "../../crypto/hash.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";

const ANY_CHANNEL = "inbox";
// A channel's name may be too long for a notification's, so a part of its hash stands for it.
const HASH_DIGITS = 16;
// A consumer that has just been served is about to ask again.
const GRACE_MS = 1000;

/**
 * Tells the processes in which a consumer waits for one of these lanes, and gives a row for each. It leaves out a lane
 * that is empty, or whose head is leased beyond the given tick.
 */
export const notifyConsumers = postgresSql(
  `SELECT CASE WHEN NOT ${IS_OWN_CHANNEL} THEN pg_notify(current_schema() || '_${ANY_CHANNEL}', '') END,
     pg_notify(current_schema() || '_' || left(encode(sha256(convert_to(channel, 'UTF8')), 'hex'), ${HASH_DIGITS}), '')
   FROM inbox_lanes l WHERE id IN (SELECT CAST(value AS INTEGER) FROM json_each(?))
     AND (copied = 1 OR ${IS_OWN_CHANNEL} OR waiting > 0 AND coalesce((
       SELECT until_tick FROM inbox_claims
       WHERE position = (SELECT min(position) FROM inbox WHERE lane = l.id AND status < 4)), 0) <= ?)`,
  ["text", "int"],
);

/** The channels on which this process's consumers wait. It listens for no others. */
export class WaitingConsumers {
  readonly #bySuffix = new Map<string, { count: number; leftMs: number }>();

  constructor(private readonly link: ServerLink, private readonly clock: Clock) {}

  /** Adds a consumer of these channels, or of any. */
  add(channels: readonly string[] | undefined): Cancel {
    const suffixes = channels
      ? allSpellings(channels).map((name) => sha256Hex(name).slice(0, HASH_DIGITS))
      : [ANY_CHANNEL];
    const added = suffixes.filter((suffix) => !this.#bySuffix.has(suffix));
    for (const suffix of added) this.#bySuffix.set(suffix, { count: 0, leftMs: 0 });
    if (added.length > 0) this.#tell();
    const entries = suffixes.map((suffix) => this.#bySuffix.get(suffix)!);
    for (const entry of entries) entry.count++;
    return () => {
      for (const entry of entries.splice(0)) {
        entry.count--;
        entry.leftMs = this.clock.monotonicMs();
      }
    };
  }

  /** Stops listening for the channels that nobody has waited on for a while. */
  forgetIdle(): void {
    const before = this.#bySuffix.size;
    for (const [suffix, { count, leftMs }] of this.#bySuffix) {
      if (count === 0 && this.clock.monotonicMs() - leftMs > GRACE_MS) this.#bySuffix.delete(suffix);
    }
    if (this.#bySuffix.size < before) this.#tell();
  }

  #tell(): void {
    this.link.tell({ kind: "consumers", suffixes: [...this.#bySuffix.keys()] });
  }
}
