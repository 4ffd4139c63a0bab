import { sameBytes } from "../../base/bytes/bytes.ts";
import {
  ACCEPTED,
  type InboxWriter,
  type Message,
  type PayloadDigest,
  runsOn,
  type Transfer,
  type Verdict,
} from "../../base/message/delivery.ts";
import { hasCode } from "../../base/errors.ts";
import { MAX_CHANNELS } from "../../channels/channel.ts";
import { isDamage, ROW_OVERHEAD_BYTES } from "../table/message_table.ts";
import { intoRuns, packContents, packSizes } from "../table/runs.ts";
import type { Origin } from "../../store/space.ts";
import type { RoomCheck, SpoolDraft } from "../../store/spool.ts";
import { type Args, type Reader, sql, type Transaction } from "../../store/sql.ts";
import type { InboxContext } from "./context.ts";
import { hasSeen, markSeen, newAmong } from "./seen.ts";
import type { SeenPruner } from "./seen_pruner.ts";
import { discardPartial, findPartial, finishPartial, type PartialMessage, savePartial } from "./transfers.ts";
import { examine, FULL, OUT_OF_TURN, rejected } from "./verdicts.ts";

const NEARLY_EMPTY = 256;

const STILL_ARRIVING: Verdict = { kind: "busy", reason: "It is still arriving on another stream.", retryAfterMs: 1000 };
const WRONG_HASH: Verdict = { kind: "failed", reason: "The payload that arrived does not match its hash." };
const TOO_MANY_CHANNELS = rejected(`The receiver keeps at most ${MAX_CHANNELS} channels for one sender.`);

const selectLastPosition = sql("SELECT coalesce(max(position), 0) AS last FROM inbox", [], { last: "int" });
const selectSample = sql(
  `SELECT total(span) AS count, total(size) AS bytes
   FROM (SELECT span, size FROM inbox WHERE status < 4 LIMIT ${NEARLY_EMPTY})`,
  [],
  { count: "int", bytes: "int" },
);
const countLanes = sql("SELECT count(*) AS count FROM inbox_lanes WHERE peer = ?", ["text"], { count: "int" });
const insertRow = sql(
  `INSERT INTO inbox (
     position, lane, message_id, sequence, created_at, created_tick, expires_tick, spool, span, size, sizes, sealed)
   VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  ["int", "int", "text", "int", "int", "int", "int?", "text?", "int", "int", "blob?", "blob"],
);
const growLane = sql(
  "UPDATE inbox_lanes SET waiting = waiting + ?1, received = received + ?1, changes = changes + 1 WHERE id = ?2",
  ["int", "int"],
);

interface Sized extends Message {
  readonly size: number;
}

/** One peer's way into the inbox. */
export class SqliteInboxWriter implements InboxWriter {
  constructor(
    private readonly context: InboxContext,
    private readonly pruner: SeenPruner,
    private readonly peer: string,
  ) {}

  async accept(channel: string, after: string | undefined, messages: readonly Message[]): Promise<Verdict[]> {
    const { store: { db }, limits } = this.context;
    const sizes = messages.map((message) => examine(channel, message, limits));
    this.context.arriving.emit();
    try {
      return await db.write((tx) => {
        if (after !== undefined && !hasSeen(tx, this.peer, after)) return messages.map(() => OUT_OF_TURN);
        const count = this.#countThatFit(tx, messages);
        const verdicts = this.#insert(tx, channel, messages.slice(0, count), sizes, null);
        return messages.map((_, index) => verdicts[index] ?? FULL);
      });
    } catch (error) {
      return messages.map(() => verdictIfFull(error));
    }
  }

  async begin(
    channel: string,
    message: Message,
    digest: PayloadDigest,
  ): Promise<Transfer | Verdict> {
    const { store: { db }, limits } = this.context;
    const size = examine(channel, message, limits, digest.size);
    // Through the writer's queue, so that it sees what earlier calls have stored.
    const verdict = await db.write((tx) => {
      if (hasSeen(tx, this.peer, message.id)) return ACCEPTED;
      return typeof size === "number" ? undefined : size;
    });
    if (verdict) return verdict;
    const draft = await this.#draftFor(channel, message.id, digest.size).catch(verdictIfFull);
    if ("kind" in draft) return draft;

    const partial = { peer: this.peer, channel, message_id: message.id, spool: draft.name };
    return {
      get offset(): number {
        return draft.size;
      },
      write: (bytes) => draft.write(bytes),
      suspend: () => draft.close(),
      finish: () => this.#finish(partial, message, digest, draft).catch(verdictIfFull).finally(() => draft.close()),
    };
  }

  release(heldFrom: number): void {
    this.pruner.release(this.peer, heldFrom);
  }

  /** A batch that does not fit whole goes in as far as it does. A repeat needs no room. */
  #countThatFit(reader: Reader, messages: readonly Message[]): number {
    const { space } = this.context.store.db;
    const bytesOf = (message: Message): number => message.content.length + ROW_OVERHEAD_BYTES;
    const fits = (count: number, origin: Origin): boolean =>
      space.fits(messages.slice(0, count).reduce((sum, message) => sum + bytesOf(message), 0), origin);
    if (fits(messages.length, "peer")) return messages.length;
    const origin = this.#origin(reader);
    for (let count = messages.length; count > 0; count >>= 1) if (fits(count, origin)) return count;
    const firstNew = messages.findIndex(({ id }) => !hasSeen(reader, this.peer, id));
    return firstNew < 0 ? messages.length : firstNew;
  }

  #origin(reader: Reader): Origin {
    const { count, bytes } = reader.get(selectSample)!;
    return count < NEARLY_EMPTY && bytes < this.context.store.db.space.marginBytes / 2 ? "empty_inbox" : "peer";
  }

  #insert(
    tx: Transaction,
    channel: string,
    messages: readonly Message[],
    sizes: readonly (number | Verdict)[],
    spool: string | null,
  ): Verdict[] {
    const valid: Sized[] = [];
    const verdicts = messages.map(({ id, sequence, series, ttlMs, content }, index) => {
      const size = sizes[index]!;
      if (typeof size !== "number") return hasSeen(tx, this.peer, id) ? ACCEPTED : size;
      valid.push({ id, sequence, series, ttlMs, content, size });
      return ACCEPTED;
    });
    const fresh = newAmong(tx, this.peer, valid);
    if (fresh.length === 0) return verdicts;
    const { table } = this.context;
    const lane = tx.get(table.statements.selectLane, this.peer, channel)?.id;
    if (lane === undefined && tx.get(countLanes, this.peer)!.count >= MAX_CHANNELS) {
      const refused = new Set(fresh.map(({ id }) => id));
      return verdicts.map((verdict, index) => refused.has(messages[index]!.id) ? TOO_MANY_CHANNELS : verdict);
    }
    this.#append(tx, lane ?? table.laneId(tx, this.peer, channel), channel, fresh, spool);
    return verdicts;
  }

  #append(tx: Transaction, lane: number, channel: string, messages: readonly Sized[], spool: string | null): void {
    const { peer, context: { table, store: { db } } } = this;
    const [createdAt, tick] = [db.clock.wallMs(), db.steady.now()];
    const { last } = tx.get(selectLastPosition)!;
    let position = last;
    const runs = intoRuns(messages, runsOn);
    const rows = runs.map((run): Args<typeof insertRow.params> => {
      const [{ id, sequence, ttlMs }, span] = [run.at(-1)!, run.length];
      const packed = packContents(run.map(({ content }) => content));
      const sealed = table.seals.seal({ peer, channel, message_id: id, span }, packed);
      const expiresTick = ttlMs === undefined ? null : tick + ttlMs;
      const sizes = packSizes(run.map(({ size }) => size));
      return [position += span, lane, id, sequence, createdAt, tick, expiresTick, spool, span, ...sizes, sealed];
    });
    tx.insertAll(insertRow, rows);
    markSeen(tx, peer, last);
    tx.run(growLane, messages.length, lane);
  }

  async #draftFor(channel: string, id: string, size: number): Promise<SpoolDraft | Verdict> {
    const { db, spool } = this.context.store;
    const admit: RoomCheck = (tx, bytes) => {
      if (!db.space.fitsFile(bytes, this.#origin(tx))) throw db.space.fullError();
    };
    const earlier = findPartial(db.reader, this.peer, channel);
    if (earlier && spool.isBeingWritten(earlier.spool)) return STILL_ARRIVING;
    if (earlier?.message_id === id) {
      try {
        return await spool.resume(earlier.spool, admit) ?? STILL_ARRIVING;
      } catch (error) {
        if (!isDamage(error)) throw error;
      }
    }
    if (earlier) await db.write((tx) => discardPartial(tx, spool, earlier));
    const draft = await spool.create(size, admit);
    try {
      await db.write((tx) => {
        // Two machines with one identity can both get this far.
        const rival = findPartial(tx, this.peer, channel);
        if (rival) discardPartial(tx, spool, rival);
        draft.keep(tx);
        savePartial(tx, { peer: this.peer, channel, message_id: id, spool: draft.name }, db.steady.now());
      });
      return draft;
    } catch (error) {
      await draft.close();
      throw error;
    }
  }

  async #finish(
    partial: PartialMessage,
    message: Message,
    expected: PayloadDigest,
    draft: SpoolDraft,
  ): Promise<Verdict> {
    const { db, spool } = this.context.store;
    const digest = await draft.finish();
    const whole = digest.size === expected.size && sameBytes(digest.sha256, expected.sha256);
    return await db.write((tx) => {
      const repeated = hasSeen(tx, this.peer, message.id);
      const verdict = whole ? this.#insert(tx, partial.channel, [message], [digest.size], draft.name)[0]! : WRONG_HASH;
      if (verdict === ACCEPTED && !repeated) {
        draft.attach(tx, digest);
        finishPartial(tx, partial);
      } else discardPartial(tx, spool, partial);
      return verdict;
    });
  }
}

function verdictIfFull(error: unknown): Verdict {
  if (hasCode(error, "store_full")) return FULL;
  throw error;
}
