import { collect, sameBytes } from "../../base/bytes/bytes.ts";
import { decodeContent, encodeContent } from "../../base/message/content.ts";
import {
  ACCEPTED,
  type Message,
  type PayloadDigest,
  type Transfer,
  type Verdict,
} from "../../base/message/delivery.ts";
import { isSmallOwnMessage } from "../../base/message/own_channels.ts";
import type { RoomCheck, SpoolDraft } from "../../store/spool.ts";
import { sealedSize } from "../../store/spool_file.ts";
import type { Reader } from "../../store/sql.ts";
import type { SqliteGapExchange } from "../gaps/gap_exchange.ts";
import { isDamage } from "../table/damage.ts";
import { refusalOf, rejectionOf } from "./admission.ts";
import { storeMessages } from "./append.ts";
import type { InboxContext } from "./context.ts";
import { hasSeen } from "./seen.ts";
import { discardPartial, findPartial, finishPartial, type PartialMessage, savePartial } from "./transfers.ts";
import { examine, verdictIfFull } from "./verdicts.ts";

const STILL_ARRIVING: Verdict = { kind: "busy", reason: "It is still arriving on another stream.", retryAfterMs: 1000 };
const WRONG_HASH: Verdict = { kind: "failed", reason: "The payload that arrived does not match its hash." };

/** Takes one peer's large messages into the spool, and into the inbox once they are whole. */
export class LargeMessageReceiver {
  constructor(
    private readonly context: InboxContext,
    private readonly peer: string,
    private readonly gaps: SqliteGapExchange,
  ) {}

  /** See `InboxWriter.begin`. */
  async begin(channel: string, message: Message, digest: PayloadDigest): Promise<Transfer | Verdict> {
    const { context, peer, context: { store: { db }, limits } } = this;
    const size = examine(channel, message, limits, digest.size);
    // Through the writer's queue, so that it sees what earlier calls have stored.
    const verdict = await db.write((tx) => {
      if (this.#hasSeen(tx, channel, message)) return ACCEPTED;
      if (typeof size !== "number") return size;
      return this.gaps.pauseFor(channel, message) ??
        rejectionOf(tx, context, { peer, channel, bytes: sealedSize(size), inFile: true });
    });
    if (verdict) return verdict;

    const draft = await this.#draftFor(channel, message.id, digest.size).catch(verdictIfFull);
    if ("kind" in draft) return draft;
    const partial = { peer, channel, message_id: message.id, spool: draft.name };
    return {
      get offset(): number {
        return draft.size;
      },
      write: (bytes) => draft.write(bytes),
      suspend: () => draft.close(),
      finish: () => this.#finish(partial, message, digest, draft).catch(verdictIfFull).finally(() => draft.close()),
    };
  }

  async #draftFor(channel: string, id: string, size: number): Promise<SpoolDraft | Verdict> {
    const { context, peer, context: { store: { db, spool } } } = this;
    let refusal: Verdict | undefined;
    const checkRoom: RoomCheck = (tx, bytes) => {
      refusal = refusalOf(tx, context, { peer, channel, bytes, inFile: true });
      if (refusal) throw db.space.fullError();
    };
    const earlier = findPartial(db.reader, peer, channel);
    if (earlier && spool.isBeingWritten(earlier.spool)) return STILL_ARRIVING;
    if (earlier?.message_id === id) {
      try {
        return await spool.resume(earlier.spool, checkRoom) ?? STILL_ARRIVING;
      } catch (error) {
        if (!isDamage(error)) throw error;
      }
    }
    if (earlier) await db.write((tx) => discardPartial(tx, spool, earlier));

    const draft = await spool.create(size, checkRoom).catch((error) => refusal ?? verdictIfFull(error));
    if ("kind" in draft) return draft;
    try {
      await db.write((tx) => {
        // Two machines that log in as one peer can both get this far.
        const rival = findPartial(tx, peer, channel);
        if (rival) discardPartial(tx, spool, rival);
        draft.keep(tx);
        savePartial(tx, { peer, channel, message_id: id, spool: draft.name }, db.steady.now());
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
    const isWhole = digest.size === expected.size && sameBytes(digest.sha256, expected.sha256);
    // On a thin link even a small message comes in chunks. An outcome is read in the commit that stores it.
    const isInline = isWhole && isSmallOwnMessage(partial.channel, digest.size);
    const content = isInline
      ? encodeContent(decodeContent(message.content), await collect(draft.read()))
      : message.content;
    return await db.write((tx) => {
      const isRepeat = this.#hasSeen(tx, partial.channel, message);
      const [verdict = WRONG_HASH] = isWhole
        ? storeMessages(
          tx,
          this.context,
          partial,
          [{ ...message, content }],
          [digest.size],
          isInline ? null : draft.name,
        )
        : [];
      if (verdict === ACCEPTED && !isRepeat && !isInline) {
        draft.attach(tx, digest);
        finishPartial(tx, partial);
      } else {
        discardPartial(tx, spool, partial);
      }
      return verdict;
    });
  }

  #hasSeen(reader: Reader, channel: string, message: Message): boolean {
    const lane = reader.get(this.context.table.statements.selectLane, this.peer, channel)?.id;
    return hasSeen(reader, this.peer, lane, message);
  }
}
