import { MIB } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import { formatSize } from "../../base/text/units.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { WriteSession } from "../../store/session.ts";
import { type DiskUsage, Space } from "../../store/space.ts";
import type { Reader, RowOf } from "../../store/sql.ts";
import type { ServerLink } from "./connection/server_link.ts";
import { postgresSql } from "./dialect.ts";
import type { PostgresReadSession } from "./read_session.ts";

const RESERVE_BYTES = 16 * MIB;
const MEASURE_EVERY_MS = 10_000;
const KEEP_RESERVE_EVERY_MS = 5000;
// What a row takes that holds no message.
const RECORD_BYTES = 150;

const selectTables = postgresSql(
  `SELECT coalesce(sum(pg_total_relation_size(relid)), 0) AS bytes,
     coalesce(sum(n_live_tup) FILTER (WHERE relname NOT IN ('outbox', 'inbox', 'history', 'spool_blocks', 'reserve')), 0) AS records
   FROM pg_stat_user_tables WHERE schemaname = current_schema()`,
  [],
  { bytes: "int", records: "int" },
);
// A lane counts the spool files of its messages. The others are still being written, or are the history's or a rollout's.
// Adding up reads all the lanes, so it is done only when asked for.
const selectHeld = postgresSql(
  `SELECT (SELECT total(reserved_bytes) FROM spool_files) AS spool, CASE WHEN ? = 0 THEN 0 ELSE
     (SELECT total(bytes) FROM outbox_lanes) + (SELECT total(bytes) FROM inbox_lanes) +
     (SELECT total(bytes) FROM history_lanes) + (SELECT total(reserved_bytes) FROM spool_files
       WHERE NOT EXISTS (SELECT FROM outbox WHERE spool = name) AND NOT EXISTS (SELECT FROM inbox WHERE spool = name))
     END AS held`,
  ["int"],
  { spool: "int", held: "int" },
);
const selectFull = postgresSql("SELECT is_full FROM room", [], { is_full: "int" });
const keepReserve = postgresSql("SELECT keep_reserve(?)", ["int"]);
const giveUpReserve = postgresSql("SELECT give_up_reserve() AS freed", [], { freed: "int" });

/**
 * The room of a cluster. The quota counts what is held, since a table's files do not shrink. The server does not say how
 * much of its disk is free: once it has refused a write, nothing new is taken until the reserve fits again twice over.
 */
export class PostgresSpace extends Space {
  #tables: RowOf<typeof selectTables> & { untilMs: number } = { bytes: 0, records: 0, untilMs: -Infinity };
  #reserveDueMs = -Infinity;

  constructor(
    private readonly link: ServerLink,
    private readonly session: PostgresReadSession,
    private readonly writing: WriteSession,
    maxBytes: number,
    clock: Clock,
    private readonly log: Log,
  ) {
    super(maxBytes, Infinity, clock);
  }

  usage(): DiskUsage {
    const { maxBytes } = this;
    const { spool, held } = this.#current.get(selectHeld, Number(maxBytes > 0))!;
    const tables = (): RowOf<typeof selectTables> => this.#measureTables();
    return {
      // Measuring takes many milliseconds, and a commit without a quota has no use for it.
      get databaseBytes(): number {
        return Math.max(0, tables().bytes - spool);
      },
      walBytes: 0,
      spoolBytes: spool,
      freeBytes: maxBytes && Math.max(0, maxBytes - held - RECORD_BYTES * tables().records),
      maxBytes,
    };
  }

  dataBytes(): number {
    return this.#current.get(selectHeld, 1)!.held + RECORD_BYTES * this.#measureTables().records;
  }

  keepReserve(): void {
    const nowMs = this.clock.monotonicMs();
    if (nowMs < this.#reserveDueMs) return;
    this.#reserveDueMs = nowMs + KEEP_RESERVE_EVERY_MS;
    const wasFull = this.#isFull();
    this.session.get(keepReserve, RESERVE_BYTES);
    if (this.#isFull()) this.link.tell({ kind: "vacuum", reason: "quiet" });
    else if (wasFull) this.log.info("the database's disk has room again");
  }

  override fullError(): StowlineError {
    if (!this.#isFull()) return super.fullError();
    const advice = `It accepts again once over ${formatSize(2 * RESERVE_BYTES)} of it are free.`;
    return new StowlineError("store_full", `The store is full: the database's disk has refused a write. ${advice}`);
  }

  // The worker vacuums in the background, and the server makes its own checkpoints.
  tidy(): boolean {
    return false;
  }

  checkpoint(): void {}

  protected freeReserve(): boolean {
    try {
      const freed = this.session.get(giveUpReserve)!.freed === 1;
      if (freed) this.log.warn("the database's disk is full; using the reserve to keep messages leaving");
      return freed;
    } catch {
      // The commit then fails with its own reason.
      return false;
    }
  }

  protected headroomBytes(usage: DiskUsage): number {
    if (this.#isFull()) return 0;
    return this.maxBytes === 0 ? Infinity : usage.freeBytes;
  }

  protected overheadBytes(): number {
    return 0;
  }

  /** A transaction has to see the room that it has taken or freed itself. */
  get #current(): Reader {
    return this.writing.inTransaction ? this.writing : this.session;
  }

  #isFull(): boolean {
    return this.session.get(selectFull)!.is_full === 1;
  }

  #measureTables(): RowOf<typeof selectTables> {
    const nowMs = this.clock.monotonicMs();
    if (nowMs < this.#tables.untilMs) return this.#tables;
    this.#tables = { ...this.session.get(selectTables)!, untilMs: nowMs + MEASURE_EVERY_MS };
    return this.#tables;
  }
}
