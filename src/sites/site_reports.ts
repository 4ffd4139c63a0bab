import { utf8 } from "../base/bytes/bytes.ts";
import { hasCode } from "../base/errors.ts";
import { DAY_MS } from "../base/text/units.ts";
import type { Cancel } from "../base/time/clock.ts";
import type { Store } from "../store/open.ts";
import { type RowOf, sql, type Transaction } from "../store/sql.ts";
import { MAX_PACKED_BYTES, unpackReport } from "./packed_report.ts";
import type { ReportRoute, SiteReport } from "./report.ts";

/** A whole fleet shares one commit, and a site that reports without pause costs no more than another. */
const SAVE_AFTER_MS = 250;
const RETRY_MS = 5000;
/** A bundle that claims to be older has come from a site whose clock is not set. */
const MAX_BUNDLE_AGE_MS = 365 * DAY_MS;

const COLUMNS = { peer: "text", route: "text", reported_at: "int", sealed: "blob?" } as const;
const SELECT = "SELECT peer, route, reported_at, sealed FROM site_reports";
const selectOne = sql(`${SELECT} WHERE peer = ?`, ["text"], COLUMNS);
const selectAll = sql(SELECT, [], COLUMNS);
const selectTroubled = sql(`${SELECT} WHERE problems > 0`, [], COLUMNS);
const selectTimes = sql("SELECT peer, route, reported_at FROM site_reports", [], {
  peer: "text",
  route: "text",
  reported_at: "int",
});
const upsert = sql(
  `INSERT INTO site_reports (peer, route, reported_at, problems, sealed) VALUES (?, ?, ?, ?, ?)
   ON CONFLICT (peer) DO UPDATE SET route = excluded.route, reported_at = excluded.reported_at,
     problems = excluded.problems, sealed = excluded.sealed`,
  ["text", "text", "int", "int", "blob?"],
);

/** The last that a hub has heard of one site's health. */
export interface LastReport {
  readonly route: ReportRoute;
  /** By the hub's calendar. */
  readonly reportedAt: number;
  /** Null if the site makes no reports, as the first release does, or none that can be read. */
  readonly report: SiteReport | null;
}

/** What a report's seal is bound to. */
export function reportIdentity(peer: string): string {
  return `site_reports/${peer}`;
}

/** Each site's last report, on its hub. */
export class SiteReports {
  readonly #unsaved = new Map<string, { packed: Uint8Array | undefined; reportedAt: number }>();
  #cancelSave: Cancel | undefined;

  constructor(private readonly store: Store) {}

  get(peer: string): LastReport | undefined {
    const row = this.store.db.reader.get(selectOne, peer);
    return row && this.#open(row);
  }

  /** By the site's name. With `troubled`, only those that name a problem. */
  all(only?: "troubled"): Map<string, LastReport> {
    const rows = this.store.db.reader.all(only ? selectTroubled : selectAll);
    return new Map(rows.map((row) => [row.peer, this.#open(row)]));
  }

  /** How and when each site's last report came. It opens none of them. */
  arrivals(): Map<string, Omit<LastReport, "report">> {
    const rows = this.store.db.reader.all(selectTimes);
    return new Map(rows.map((row) => [row.peer, { route: row.route as ReportRoute, reportedAt: row.reported_at }]));
  }

  /** Takes what a stream brought, and saves it soon. Undefined says that the agent makes no reports. */
  takeFromTunnel(peer: string, frame: Uint8Array | undefined): void {
    // A copy, since a frame may share a large buffer.
    const packed = frame && frame.length <= MAX_PACKED_BYTES ? new Uint8Array(frame) : undefined;
    this.#unsaved.set(peer, { packed, reportedAt: Math.round(this.store.db.clock.wallMs()) });
    this.#saveAfter(SAVE_AFTER_MS);
  }

  /** Saves what a bundle brought, unless a later report is known. `madeAt` is by the site's calendar. */
  takeFromBundle(peer: string, packed: Uint8Array | undefined, madeAt = Infinity): Promise<void> {
    const nowMs = Math.round(this.store.db.clock.wallMs());
    const reportedAt = madeAt <= nowMs && nowMs - madeAt < MAX_BUNDLE_AGE_MS ? madeAt : nowMs;
    return this.store.db.write((tx) => {
      const knownAt = tx.get(selectOne, peer)?.reported_at ?? 0;
      if (knownAt <= reportedAt || knownAt > nowMs) this.#write(tx, peer, "bundle", reportedAt, packed);
    });
  }

  /** Writes what the streams have brought. If that fails, it tries again later, unless `isLast`. */
  async save(isLast = false): Promise<void> {
    this.#cancelSave?.();
    this.#cancelSave = undefined;
    const taken = [...this.#unsaved];
    if (taken.length === 0) return;
    try {
      await this.store.db.write((tx) => {
        for (const [peer, { packed, reportedAt }] of taken) this.#write(tx, peer, "tunnel", reportedAt, packed);
      });
      for (const [peer, saved] of taken) if (this.#unsaved.get(peer) === saved) this.#unsaved.delete(peer);
    } catch {
      // A full or damaged store is a problem of its own.
      if (!isLast) this.#saveAfter(RETRY_MS);
    }
  }

  #saveAfter(delayMs: number): void {
    this.#cancelSave ??= this.store.db.clock.after(delayMs, () => void this.save());
  }

  #write(tx: Transaction, peer: string, route: ReportRoute, reportedAt: number, packed: Uint8Array | undefined): void {
    const report = packed && unpackReport(packed);
    const sealed = report ? this.store.keys.cipher.seal(utf8(JSON.stringify(report)), reportIdentity(peer)) : null;
    tx.run(upsert, peer, route, reportedAt, report?.problems.length ?? 0, sealed);
  }

  #open({ peer, route, reported_at, sealed }: RowOf<typeof selectAll>): LastReport {
    let report: SiteReport | null = null;
    try {
      report = sealed &&
        JSON.parse(new TextDecoder().decode(this.store.keys.cipher.open(sealed, reportIdentity(peer))));
    } catch (error) {
      // One damaged row must not hide the fleet. The site's next report replaces it.
      if (!hasCode(error, "decryption")) throw error;
    }
    return { route: route as ReportRoute, reportedAt: reported_at, report };
  }
}
