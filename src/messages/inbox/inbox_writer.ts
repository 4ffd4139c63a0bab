import {
  ACCEPTED,
  type FeatureExchange,
  type InboxWriter,
  type Message,
  type PayloadDigest,
  type Transfer,
  type Verdict,
} from "../../base/message/delivery.ts";
import { storedSpelling } from "../../base/text/names.ts";
import type { Transaction } from "../../store/sql.ts";
import { SqliteGapExchange } from "../gaps/gap_exchange.ts";
import { ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import { refusalOf, rejectionOf, type RoomRequest } from "./admission.ts";
import { storeMessages } from "./append.ts";
import { type ArrivingBatch, storeJoined } from "./arrivals.ts";
import type { InboxContext } from "./context.ts";
import { LargeMessageReceiver } from "./large_messages.ts";
import { hasSeen, isIn } from "./seen.ts";
import type { InboxUpkeep } from "./upkeep.ts";
import { examine, FULL, OUT_OF_TURN, verdictIfFull } from "./verdicts.ts";

// Batches of this many messages gain nothing by being stored as one. Across a network each has its round trips.
const MAX_JOINED = { local: 128, remote: 2048 };

/** One peer's way into the inbox. */
export class SqliteInboxWriter implements InboxWriter {
  readonly gaps: SqliteGapExchange;
  readonly features: FeatureExchange;
  readonly #large: LargeMessageReceiver;
  readonly #storeAll = (tx: Transaction, batches: readonly ArrivingBatch[]): Verdict[][] =>
    storeJoined(batches, (batch) => this.#store(tx, batch));

  constructor(
    private readonly context: InboxContext,
    private readonly upkeep: InboxUpkeep,
    private readonly peer: string,
  ) {
    this.gaps = new SqliteGapExchange(context.store, peer);
    this.features = context.features.exchangeWith(peer);
    this.#large = new LargeMessageReceiver(context, peer, this.gaps);
  }

  async accept(sentOn: string, after: string | undefined, messages: readonly Message[]): Promise<Verdict[]> {
    const channel = this.#laneChannel(sentOn, messages[0]);
    const { store: { db }, limits, arriving } = this.context;
    const sizes = messages.map((message) => examine(channel, message, limits));
    arriving.emit();
    try {
      const share = messages.length / MAX_JOINED[db.isRemote ? "remote" : "local"];
      return await db.writer.writeTogether(this.#storeAll, { channel, after, messages, sizes }, share);
    } catch (error) {
      const verdict = verdictIfFull(error);
      return messages.map(() => verdict);
    }
  }

  begin(channel: string, message: Message, digest: PayloadDigest): Promise<Transfer | Verdict> {
    return this.#large.begin(this.#laneChannel(channel, message), message, digest);
  }

  release(heldFrom: number): void {
    this.upkeep.release(this.peer, heldFrom);
  }

  /**
   * The channel as this peer's lane spells it. Repeats in a series are known by ranges of the sender's lane, and two
   * lanes' ranges must never mix, so those keep the sender's spelling. A node has one for each channel.
   */
  #laneChannel(channel: string, first: Message | undefined): string {
    if (first?.series !== undefined) return channel;
    const { store: { db }, table: { statements } } = this.context;
    return storedSpelling(
      channel,
      () => db.reader.all(statements.selectLanes, this.peer, null).map((lane) => lane.channel),
    );
  }

  /** A batch that does not fit whole goes in as far as it does. */
  #store(tx: Transaction, { channel, after, messages, sizes }: ArrivingBatch): Verdict[] {
    const { context, peer } = this;
    const pause = messages[0] && this.gaps.pauseFor(channel, messages[0]);
    if (pause) return messages.map(() => pause);
    const lane = tx.get(context.table.statements.selectLane, peer, channel)?.id;
    if (after !== undefined && !isIn(tx, peer, lane, after)) return messages.map(() => OUT_OF_TURN);
    const requestFor = (some: readonly Message[]): RoomRequest => {
      const bytes = some.reduce((sum, { content }) => sum + content.length + ROW_OVERHEAD_BYTES, 0);
      return { peer, channel, bytes };
    };
    let refusal = FULL;
    for (let count = messages.length; count > 0; count >>= 1) {
      const some = count === messages.length ? messages : messages.slice(0, count);
      const refused = refusalOf(tx, context, requestFor(some));
      if (refused) {
        refusal = refused;
        continue;
      }
      const verdicts = storeMessages(tx, context, { peer, channel }, some, sizes, null);
      return some === messages ? verdicts : messages.map((_, index) => verdicts[index] ?? refusal);
    }
    // A repeat needs no room. Whatever follows the first new message has to wait for it.
    const firstNew = messages.findIndex((message) => !hasSeen(tx, peer, lane, message));
    const rejection = firstNew < 0 ? undefined : rejectionOf(tx, context, requestFor([messages[firstNew]!]));
    return messages.map((_, index) => {
      if (firstNew < 0 || index < firstNew) return ACCEPTED;
      if (!rejection) return refusal;
      return index === firstNew ? rejection : OUT_OF_TURN;
    });
  }
}
