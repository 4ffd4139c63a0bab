import { DAY_MS } from "../../../base/text/units.ts";
import { sequenceOf } from "../../../base/message/message_id.ts";
import type { Bucket } from "./bucket.ts";
import { tokenOf } from "../options.ts";
import type { ClusterStorage } from "../queues/peer_queues.ts";
import { mapBounded } from "../connection/concurrency.ts";

/** How long an id or an idempotency key is remembered, at least. */
export const KEEP_MS = 7 * DAY_MS;
const IDS_PER_PAGE = 128;

/** The id, the sequence, when it was noted, and whatever else the box wants to remember. */
export type IdRow = readonly [string, number, number, ...(string | number)[]];

/** Remembers message ids in pages. The id alone decides the page, and a Stowline's successive ids share one. */
export class IdPages<R extends IdRow> {
  readonly #bucket: Bucket<R[]>;

  constructor(private readonly storage: ClusterStorage, readonly kind: "seen" | "acked") {
    this.#bucket = storage.index as Bucket<R[]>;
  }

  /** The rows, by id, of the pages that would have these ids, no older than `revision`. */
  async find(scope: string, ids: readonly string[], revision = 0): Promise<Map<string, R>> {
    const pages = await this.#bucket.getSince(revision, [...this.#byPage(scope, ids, (id) => id).keys()]);
    return new Map(pages.flatMap(({ value = [] }) => value.map((row) => [row[0], row])));
  }

  /**
   * Adds rows, and drops from their pages those that fail `keep`. Safe to repeat. Returns a revision that has them all.
   */
  async add(scope: string, rows: readonly R[], keep: (row: R) => boolean = () => true): Promise<number> {
    const pages = await mapBounded(
      this.#byPage(scope, rows, ([id]) => id),
      ([key, added]) =>
        this.#bucket.update(key, (page = []) => {
          const ids = new Set(page.map(([id]) => id));
          const missing = added.filter(([id]) => !ids.has(id));
          return missing.length > 0 ? [...page.filter(keep), ...missing] : undefined;
        }),
    );
    return pages.reduce((latest, { revision }) => Math.max(latest, revision), 0);
  }

  /** Every page, in the order of their last changes. */
  async *pages(
    afterRevision = 0,
  ): AsyncGenerator<{ scope: string; revision: number; writtenAt: number; bytes: number; rows: R[] }> {
    const { stream, prefix } = this.#bucket;
    for await (const stored of this.storage.nats.walk(stream, `${prefix}${this.kind}.>`, afterRevision)) {
      const key = stored.subject.slice(prefix.length);
      const { value: rows = [] } = await this.#bucket.decode(key, stored.seq, stored.data);
      yield {
        scope: key.split(".").slice(1, -1).join("."),
        revision: stored.seq,
        writtenAt: stored.time.getTime(),
        bytes: stored.subject.length + stored.data.length,
        rows,
      };
    }
  }

  #byPage<T>(scope: string, things: readonly T[], idOf: (thing: T) => string): Map<string, T[]> {
    return Map.groupBy(things, (thing) => {
      const sequence = sequenceOf(idOf(thing));
      const page = sequence > 0
        ? Math.floor(sequence / IDS_PER_PAGE)
        : `h${tokenOf(this.storage.sealing, "id", idOf(thing)).slice(0, 4)}`;
      return `${this.kind}.${scope}.${page}`;
    });
  }
}
