import { ROW_OVERHEAD_BYTES } from "../table/message_table.ts";
import type { KeyedHash } from "../../crypto/hash.ts";
import type { SpoolDraft } from "../../store/spool.ts";
import type { Transaction } from "../../store/sql.ts";
import { OutboxAppender } from "./append.ts";
import { checkMessage } from "./check_message.ts";
import type { OutboxContext } from "./context.ts";
import { makeRoom } from "./drop_oldest.ts";
import { earlierReceipt, idempotencyHashesOf, rememberKey } from "./idempotency.ts";
import { MessageIds } from "../../base/message/message_id.ts";
import type { NewMessage, SendReceipt } from "./outbox.ts";
import { isInline, stage, type StagedMessage, stageInline } from "./staging.ts";

// Requests are stored together only up to this, so that one commit does not hold the event loop for long.
const MAX_MESSAGES_TOGETHER = 1000;

interface Request {
  readonly sender: string;
  readonly staged: readonly StagedMessage[];
}

/** The way into the outbox. */
export class OutboxIntake {
  readonly #ids: MessageIds;
  readonly #hash: KeyedHash;
  readonly #storeAll = (tx: Transaction, requests: readonly Request[]): SendReceipt[][] =>
    this.#store(tx, requests, true);

  constructor(private readonly context: OutboxContext) {
    this.#ids = new MessageIds(context.store.db.clock);
    this.#hash = context.store.keys.hasher("idempotency");
  }

  async send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    const { store, limits } = this.context;
    for (const message of messages) checkMessage(message, limits);
    const drafts: SpoolDraft[] = [];
    const createDraft = async (expectedBytes: number): Promise<SpoolDraft> => {
      drafts.push(await store.spool.create(expectedBytes, (tx, bytes) => this.#admitFile(tx, bytes)));
      return drafts.at(-1)!;
    };
    try {
      const staged: StagedMessage[] = [];
      for (const message of messages) {
        const { payload } = message;
        staged.push(isInline(payload) ? stageInline(message, payload) : await stage(message, limits, createDraft));
      }
      return await store.db.writer.writeTogether(
        this.#storeAll,
        { sender, staged },
        staged.length / MAX_MESSAGES_TOGETHER,
      );
    } finally {
      for (const draft of drafts) await draft.close();
    }
  }

  /** For the node's own small events, which commit with the change they report, even into a full store. */
  sendWithin(tx: Transaction, message: NewMessage & { payload: Uint8Array }): SendReceipt {
    return this.#store(tx, [{ sender: "node", staged: [stageInline(message, message.payload)] }], false)[0]![0]!;
  }

  #admitFile(tx: Transaction, bytes: number): void {
    makeRoom(tx, this.context, () => this.context.store.db.space.fitsFile(bytes, "local"));
  }

  #store(tx: Transaction, requests: readonly Request[], needsRoom: boolean): SendReceipt[][] {
    const append = new OutboxAppender(tx, this.context, this.#ids);
    let bytesLeft = 0;
    for (const { staged } of requests) {
      for (const { content } of staged) bytesLeft += content.length + ROW_OVERHEAD_BYTES;
    }

    const storeOne = (sender: string, item: StagedMessage): SendReceipt => {
      const claim = idempotencyHashesOf(this.#hash, sender, item);
      const earlier = claim && earlierReceipt(tx, claim);
      // A repeat needs no room, so a sender can learn that its message is in even when the store is full.
      if (earlier) {
        bytesLeft -= item.content.length + ROW_OVERHEAD_BYTES;
        return earlier;
      }
      if (needsRoom && append.isEmpty) {
        makeRoom(tx, this.context, () => this.context.store.db.space.fits(bytesLeft, "local"));
      }
      const receipt = append.add(item);
      if (claim) rememberKey(tx, claim, receipt, append.tick);
      return receipt;
    };
    const receipts = requests.map(({ sender, staged }) => staged.map((item) => storeOne(sender, item)));
    append.finish();
    return receipts;
  }
}
