import { type Content, decodeContent } from "../../../base/message/content.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../../store/sql.ts";
import { OPENED_BYTES } from "../../table/compressed_runs.ts";
import { DAMAGED, unlessDamaged } from "../../table/damage.ts";
import { indexIn, keysOf } from "../../table/keys.ts";
import { membersOf, type RowMember } from "../../table/members.ts";
import { EXTENT, FIRST_KEY } from "../../table/message_statements.ts";
import type { InboxContext } from "../context.ts";
import { aloneFrom } from "../failures.ts";
import { claimedMessage, MAX_CLAIM_BYTES, type OpenClaim } from "../open_claim.ts";
import { expireCopies } from "./copy_expiry.ts";
import { copyReceiptOf } from "./copy_receipts.ts";
import {
  COPY_ROW,
  type CopyRow,
  FRESH,
  LEASED,
  removeRow,
  SELECT_COPIES,
  splitOff,
  updateRow,
  waitingRowAfter,
} from "./copy_rows.ts";
import { type ConsumerQueue, nameOf } from "./queues.ts";

const selectNextDue = sql(
  `${SELECT_COPIES} WHERE queue = ? AND status < 4 ORDER BY until_tick, position LIMIT 1`,
  ["int"],
  COPY_ROW,
);
const selectMessageRow = sql(
  `SELECT lane, ${FIRST_KEY.inbox} AS first, position AS key, span, members, message_id, sequence, expires_tick, size,
     sizes, spool, ${OPENED_BYTES} AS length, sealed
   FROM inbox WHERE position >= ? ORDER BY position LIMIT 1`,
  ["int"],
  {
    ...EXTENT,
    lane: "int",
    message_id: "text",
    sequence: "int",
    expires_tick: "int?",
    size: "int",
    sizes: "blob?",
    spool: "text?",
    length: "int",
    sealed: "blob",
  },
);

type SealedRow = RowOf<typeof selectMessageRow>;

interface OpenedRow {
  readonly row: SealedRow;
  readonly members: readonly RowMember[];
  readonly contents: readonly Content[];
}

/** Why a message is not handed out. `full` is about the claim, and `lost` means that damage took the message's row. */
type Obstacle = "full" | "lost" | "damaged" | "expired";

/**
 * The row that a queue hands out next. An ordered queue goes by position. An unordered one goes by when its copies
 * became free, so a copy that fails goes behind those that wait.
 */
export function nextRow(reader: Reader, queue: ConsumerQueue, after: number): CopyRow | undefined {
  return queue.ordered ? waitingRowAfter(reader, queue.id, after) : reader.get(selectNextDue, queue.id);
}

/** From when a waiting row can be claimed. */
export function freeTickOf({ status, until_tick }: CopyRow): number {
  return status === FRESH ? 0 : until_tick;
}

/** Leases one queue's share of one claim. */
export class CopyTaker {
  /** The messages of a run come one after the other, and it is opened once. */
  #opened: OpenedRow | undefined;
  /** The row that was read last. */
  #row: SealedRow | undefined;

  constructor(
    private readonly tx: Transaction,
    private readonly context: InboxContext,
    private readonly queue: ConsumerQueue,
    private readonly claim: OpenClaim,
  ) {}

  take(share: number): void {
    const { tx, queue, claim } = this;
    let after = 0;
    for (let left = share; left > 0;) {
      const row = nextRow(tx, queue, after);
      if (!row || freeTickOf(row) > claim.nowTick) return;
      const goesAlone = row.attempts >= aloneFrom(this.context);
      if (goesAlone && claim.taken.length > 0) return;
      const { taken, obstacle } = this.#read(row, goesAlone ? 1 : left);
      if (taken.length > 0) {
        const lease = { status: LEASED, token: claim.token, until_tick: claim.nowTick + claim.leaseMs };
        after = updateRow(tx, splitOff(tx, row, taken)[0]!, lease).key;
        left = goesAlone ? 0 : left - taken.length;
      } else if (obstacle !== "full") this.#setAside(row, obstacle!);
      if (obstacle === "full") return;
    }
  }

  /** Adds a row's first messages to the claim, up to one that cannot be handed out. Returns their positions. */
  #read(copies: CopyRow, limit: number): { taken: number[]; obstacle?: Obstacle } {
    const { queue, claim } = this;
    const extras = { consumer: nameOf(queue), isUnordered: !queue.ordered };
    const taken: number[] = [];
    for (const position of keysOf(copies).slice(0, limit)) {
      const opened = this.#open(position);
      if (typeof opened === "string") return { taken, obstacle: opened };
      const { row, members, contents } = opened;
      const index = position - row.first;
      const receipt = copyReceiptOf(queue.id, position, claim.token);
      const attempt = copies.attempts + 1;
      const message = claimedMessage(queue, members[index]!, contents[index]!, row, claim.nowTick, receipt, attempt);
      claim.taken.push({ position, message: Object.assign(message, extras) });
      taken.push(position);
    }
    return { taken };
  }

  #open(position: number): OpenedRow | Obstacle {
    const { tx, queue: { lane, peer, channel }, claim } = this;
    if (this.#opened && indexIn(this.#opened.row, position) >= 0) return this.#opened;
    const row = this.#row = tx.get(selectMessageRow, position);
    if (row?.lane !== lane || row.first > position) return "lost";
    if (claim.bytes >= MAX_CLAIM_BYTES) return "full";
    const place = { peer, channel, message_id: row.message_id, span: row.span, members: row.members };
    const contents = unlessDamaged(() => this.context.table.seals.open(place, row.sealed).map(decodeContent));
    if (!contents) return "damaged";
    if (row.expires_tick !== null && row.expires_tick <= claim.nowTick) return "expired";
    if (claim.mayHold?.(row.length) === false) return "full";
    claim.bytes += row.length;
    this.#opened = { row, members: membersOf(row), contents };
    return this.#opened;
  }

  /** Gets a row's first copy out of the way. What is wrong with a message is wrong for every consumer. */
  #setAside(copies: CopyRow, obstacle: Obstacle): void {
    const { tx, context } = this;
    if (obstacle === "lost") removeRow(tx, splitOff(tx, copies, [copies.first])[0]!);
    else if (obstacle === "expired") expireCopies(tx, context, [this.#row!], this.claim.nowTick);
    else {
      const positions = keysOf(copies).filter((position) => position <= this.#row!.key);
      context.copies.deadLetterAll(tx, this.queue.lane, positions, { cause: "damaged", reason: DAMAGED });
    }
  }
}
