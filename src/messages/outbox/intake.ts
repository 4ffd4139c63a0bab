import { discard } from "../../base/bytes/pool.ts";
import type { KeyedHash } from "../../crypto/hash.ts";
import type { RoomCheck, SpoolDraft } from "../../store/spool.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { ROW_OVERHEAD_BYTES } from "../table/message_statements.ts";
import { type LaneDemand, makeRoom } from "./admission.ts";
import { OutboxAppender } from "./append.ts";
import { withListedChannel } from "./channel_spelling.ts";
import { checkMessage } from "./check_message.ts";
import type { OutboxContext } from "./context.ts";
import {
  appendForGroup,
  earlierGroupReceipt,
  type GroupMembers,
  isWorthSharing,
  membersByMessage,
  shareInSpool,
} from "./groups/group_intake.ts";
import { SenderTurns } from "./groups/sender_turns.ts";
import { earlierReceipt, hasKnownKey, idempotencyHashesOf, rememberKey } from "./idempotency.ts";
import type { NewMessage, SendReceipt } from "./outbox.ts";
import { isInline, stage, type StagedMessage, stageInline } from "./staging.ts";

// Requests are stored together only up to this, so that one commit does not hold the event loop for long.
const MAX_MESSAGES_TOGETHER = 1000;

interface SendRequest {
  readonly sender: string;
  readonly staged: readonly StagedMessage[];
}

/** The way into the outbox. */
export class OutboxIntake {
  readonly #hash: KeyedHash;
  readonly #turns = new SenderTurns();
  readonly #storeAll = (tx: Transaction, requests: readonly SendRequest[]): SendReceipt[][] =>
    this.#store(tx, requests, true);

  constructor(private readonly context: OutboxContext) {
    this.#hash = context.store.keys.hasher("idempotency");
  }

  /** See `Outbox.send`. */
  async send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    for (const message of messages) checkMessage(message, this.context.limits);
    return await this.sendUnchecked(sender, messages);
  }

  /** Like `send`, for the node's own messages, which may have reserved names. */
  async sendUnchecked(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    const { store, limits } = this.context;
    store.db.damage.requireSound("outbox");
    const groups = this.#membersOf(store.db.reader, sender, messages);
    const drafts: SpoolDraft[] = [];
    const createDraft = async (message: NewMessage, expectedBytes: number): Promise<SpoolDraft> => {
      const peer = groups?.members.get(message)?.at(-1) ?? message.peer;
      const draft = await store.spool.create(expectedBytes, this.#roomCheckFor(peer, message.channel));
      drafts.push(draft);
      return draft;
    };
    const staged: StagedMessage[] = [];
    try {
      for (const message of messages) {
        const { payload } = message;
        if (isInline(payload)) staged.push(stageInline(message, payload));
        else staged.push(await stage(message, limits, (bytes) => createDraft(message, bytes)));
      }
      const share = (groups?.count ?? staged.length) / MAX_MESSAGES_TOGETHER;
      const commit = (): Promise<SendReceipt[]> =>
        store.db.writer.writeTogether(this.#storeAll, { sender, staged }, share);
      if (!groups && !this.#turns.isBusy(sender)) return await commit();
      return await this.#turns.run(sender, async () => {
        for (const [index, each] of staged.entries()) {
          const item = { ...each, members: groups?.members.get(each.message) };
          staged[index] = isWorthSharing(item)
            ? await shareInSpool(item, await createDraft(item.message, item.size))
            : item;
        }
      }, commit);
    } finally {
      for (const { content } of staged) discard(content);
      for (const draft of drafts) await draft.close();
    }
  }

  /** Like `send`, for small messages that commit with the rest of a caller's transaction. */
  sendInTransaction(
    tx: Transaction,
    sender: string,
    messages: readonly (NewMessage & { payload: Uint8Array })[],
  ): SendReceipt[] {
    const { store, limits, channels } = this.context;
    for (const message of messages) checkMessage(message, limits);
    store.db.damage.requireSound("outbox");
    const groups = this.#membersOf(tx, sender, messages);
    const staged = messages.map((message) => ({
      ...stageInline(withListedChannel(channels, message), message.payload),
      members: groups?.members.get(message),
    }));
    return this.#store(tx, [{ sender, staged }], true)[0]!;
  }

  /** Queues one of the node's own small events. It commits with the change that it reports, even into a full store. */
  sendWithin(tx: Transaction, message: NewMessage & { payload: Uint8Array }): SendReceipt {
    return this.#store(tx, [{ sender: "node", staged: [stageInline(message, message.payload)] }], false)[0]![0]!;
  }

  #membersOf(reader: Reader, sender: string, messages: readonly NewMessage[]): GroupMembers | undefined {
    return membersByMessage(
      messages,
      this.context.limits,
      (message) => hasKnownKey(reader, this.#hash, sender, message),
    );
  }

  #roomCheckFor(peer: string, channel: string): RoomCheck {
    let reservedBytes = 0;
    return (tx, newBytes) => {
      makeRoom(tx, this.context, [{ peer, channel, count: 1, bytes: reservedBytes + newBytes }], { newBytes });
      tx.afterCommit(() => reservedBytes += newBytes);
    };
  }

  #store(tx: Transaction, requests: readonly SendRequest[], needsRoom: boolean): SendReceipt[][] {
    const appender = new OutboxAppender(tx, this.context);
    const repeats = new Set<StagedMessage>();
    const storeOne = (sender: string, item: StagedMessage): SendReceipt => {
      const hashes = idempotencyHashesOf(this.#hash, sender, item);
      const earlier = hashes &&
        (earlierReceipt(tx, hashes) ?? this.context.movedKeys?.earlierReceipt(tx, sender, item));
      // A repeat needs no room, so a sender can learn that its message is in even when the store is full.
      if (earlier) {
        repeats.add(item);
        return item.message.group ? earlierGroupReceipt(tx, earlier, item.message) : earlier;
      }
      if (needsRoom && appender.isEmpty) makeRoom(tx, this.context, demandsOf(requests, repeats));
      const receipt = item.message.group ? appendForGroup(tx, appender, item) : appender.add(item);
      if (hashes) rememberKey(tx, hashes, receipt, appender.tick);
      return receipt;
    };
    const receipts = requests.map(({ sender, staged }) => staged.map((item) => storeOne(sender, item)));
    appender.finish();
    return receipts;
  }
}

function demandsOf(requests: readonly SendRequest[], repeats: ReadonlySet<StagedMessage>): LaneDemand[] {
  const byPeer = new Map<string, Map<string, LaneDemand>>();
  const add = (peer: string, { message: { channel }, content }: StagedMessage): void => {
    if (!byPeer.has(peer)) byPeer.set(peer, new Map());
    const lanes = byPeer.get(peer)!;
    if (!lanes.has(channel)) lanes.set(channel, { peer, channel, count: 0, bytes: 0 });
    const demand = lanes.get(channel)!;
    demand.count++;
    demand.bytes += content.length + ROW_OVERHEAD_BYTES;
  };
  for (const { staged } of requests) {
    for (const item of staged) {
      if (repeats.size > 0 && repeats.has(item)) continue;
      if (item.message.group) item.members?.forEach((peer) => add(peer, item));
      else add(item.message.peer, item);
    }
  }
  return [...byPeer.values()].flatMap((lanes) => [...lanes.values()]);
}
