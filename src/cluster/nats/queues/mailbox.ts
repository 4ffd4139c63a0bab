import { StoreError, StowlineError } from "../../../base/errors.ts";
import { decodeContent } from "../../../base/message/content.ts";
import { matchesName } from "../../../base/text/names.ts";
import { quote } from "../../../base/text/text.ts";
import type {
  Filter,
  LaneSummary,
  Mailbox,
  MessagePage,
  MessageSummary,
  Selection,
} from "../../../messages/mailbox.ts";
import { DAMAGED } from "../../../messages/table/damage.ts";
import { mapBounded } from "../connection/concurrency.ts";
import type { ClusterStorage, PeerQueues } from "./peer_queues.ts";
import { sizeOf } from "./ranges.ts";
import { isLost, type QueuedMessage } from "./reader.ts";
import { holdsMessages, markOf, type PeerState, setMarks, type StoredLane } from "./state.ts";

const CHANGE_PAGE = 500;

/** A message, and the queue that holds it. */
export interface LocatedMessage {
  readonly peer: string;
  readonly lane: StoredLane;
  readonly queue: "waiting" | "dead";
  readonly item: QueuedMessage;
}

/** Listing, replaying and purging, written once for the outbox and the inbox. */
export abstract class ClusterMailbox<Status extends string, Summary extends LaneSummary<Status>>
  implements Mailbox<Status, Summary> {
  protected readonly storage: ClusterStorage;

  /** `sync` resolves once this process knows all that other hubs have done. */
  constructor(readonly queues: PeerQueues, protected readonly sync: () => Promise<unknown>) {
    this.storage = queues.storage;
  }

  protected abstract summarize(
    peer: string,
    lane: StoredLane,
    waiting: number,
    deadLetters: number,
  ): Omit<Summary, "oldestMs">;
  protected abstract statusOf(peer: string, lane: StoredLane, item: QueuedMessage): Status;
  /** False if no waiting message of the lane has this status. */
  protected abstract mayHave(peer: string, lane: StoredLane, status: Status): boolean;
  /** Where the message was first put, if it is this peer's. */
  protected abstract positionOf(state: PeerState, id: string): Promise<number | undefined>;

  async lanes(): Promise<Summary[]> {
    await this.sync();
    const nowMs = this.storage.clock.wallMs();
    return this.#lanes({}).map(({ peer, lane }) => {
      const { waiting: { held, head }, dead } = lane;
      const oldestMs = head ? Math.max(0, nowMs - head.createdAt) : null;
      return { ...this.summarize(peer, lane, sizeOf(held), sizeOf(dead.held)), oldestMs } as Summary;
    });
  }

  async list(filter: Filter<Status>, limit: number, cursor?: string): Promise<MessagePage<Status>> {
    await this.sync();
    const { found, next } = await this.#page(filter, limit, cursor);
    return { messages: found.map((each) => this.summary(each)), next };
  }

  async find(id: string, peer?: string): Promise<MessageSummary<Status> | undefined> {
    await this.sync();
    const found = await this.locate(id, peer);
    return found && this.summary(found);
  }

  async reveal(id: string, actor: string, peer?: string): Promise<AsyncIterable<Uint8Array>> {
    await this.sync();
    const { item } = await this.locate(id, peer) ?? this.#notHeld(id);
    await this.storage.audit.append({ actor, action: `${this.queues.box}.reveal`, subject: id });
    return this.payloadOf(item);
  }

  retry(selection: Selection<Status>, actor: string): Promise<number> {
    return this.#change("retry", selection, actor);
  }

  purge(selection: Selection<Status>, actor: string): Promise<number> {
    return this.#change("purge", selection, actor);
  }

  protected payloadOf(item: QueuedMessage): AsyncIterable<Uint8Array> {
    if (isLost(item)) throw new StoreError("decryption", DAMAGED);
    if (item.large) return this.storage.objects.read(item.large.name, item.size);
    return ReadableStream.from([decodeContent(item.content).payload]);
  }

  protected async locate(id: string, peer?: string): Promise<LocatedMessage | undefined> {
    const states = [...this.queues.states()].filter((state) =>
      matchesName(state.peer, peer) && state.lanes.some(holdsMessages)
    );
    const found = (await mapBounded(states, (state) => this.#locateIn(state, id))).filter((each) => each !== undefined);
    if (found.length <= 1) return found[0];
    const peers = found.map((each) => each.peer).join(", ");
    throw new StowlineError("conflict", `Several peers sent a message ${quote(id)}: ${peers}. Name the one you mean.`);
  }

  protected summary(found: LocatedMessage): MessageSummary<Status> {
    const { peer, lane, item } = found;
    const { id, sequence, size, createdAt, failure } = item;
    const mark = markOf(lane, item.ordinal);
    const { attempts = 0, reason = null, at: updatedAt = createdAt } = failure ?? mark;
    const { payload: _, ...heading } = decodeContent(item.content);
    const state = { status: this.#status(found), attempts, cause: failure?.cause ?? null, reason };
    return {
      id,
      sequence,
      peer,
      channel: lane.channel,
      size,
      createdAt,
      updatedAt,
      nextRetryAt: state.status === "retryable" ? mark.until : undefined,
      ...state,
      heading: isLost(item) ? undefined : heading,
    };
  }

  async #locateIn(state: PeerState, id: string): Promise<LocatedMessage | undefined> {
    const { peer, lanes } = state;
    const reader = this.queues.reader(peer);
    const position = await this.positionOf(state, id);
    for (const lane of lanes) {
      const [item] = position === undefined ? [] : await reader.pick(lane.waiting, "position", [position]);
      if (item?.id === id) return { peer, lane, queue: "waiting", item };
    }
    // A message that has been a dead letter, or came from a single hub, is no longer where its id says.
    for (const lane of lanes) {
      for (const queue of ["dead", "waiting"] as const) {
        if (lane[queue].floor === undefined) continue;
        for await (const items of reader.scan(lane[queue], (ref) => ref.depth > 0 || ref.floor !== undefined)) {
          const item = items.find((item) => item.id === id);
          if (item) return { peer, lane, queue, item };
        }
      }
    }
    return undefined;
  }

  #status({ peer, lane, queue, item }: LocatedMessage): Status {
    return queue === "dead" ? "dead_letter" as Status : this.statusOf(peer, lane, item);
  }

  #lanes({ peer, channel }: Filter<Status>): { peer: string; lane: StoredLane }[] {
    const order = (a: string, b: string): number => a < b ? -1 : Number(a > b);
    return [...this.queues.states()].filter((state) => matchesName(state.peer, peer))
      .flatMap(({ peer, lanes }) => lanes.map((lane) => ({ peer, lane })))
      .filter(({ lane }) => matchesName(lane.channel, channel))
      .sort((a, b) => order(a.peer, b.peer) || order(a.lane.channel, b.lane.channel));
  }

  /** Peer by peer, since no order spans them. The cursor is `POSITION:PEER`. */
  async #page(filter: Filter<Status>, limit: number, cursor = ""): Promise<{ found: LocatedMessage[]; next?: string }> {
    const [, afterPosition = 0, afterPeer = ""] = /^(\d+):(.*)$/.exec(cursor) ?? [];
    const { status } = filter;
    const page: LocatedMessage[] = [];
    for (const [peer, lanes] of Map.groupBy(this.#lanes(filter), ({ peer }) => peer)) {
      if (peer < afterPeer) continue;
      const after = peer === afterPeer ? Number(afterPosition) : 0;
      const found: LocatedMessage[] = [];
      for (const { lane } of lanes) {
        for (const queue of ["waiting", "dead"] as const) {
          if (status && (queue === "dead" ? status !== "dead_letter" : !this.mayHave(peer, lane, status))) continue;
          const enough = found.length + limit;
          for await (const items of this.queues.reader(peer).scan(lane[queue], (ref) => ref.lastPosition > after)) {
            for (const item of items) {
              const each = { peer, lane, queue, item };
              if (item.position > after && (!status || this.#status(each) === status)) found.push(each);
            }
            if (found.length >= enough) break;
          }
        }
      }
      for (const each of found.sort((a, b) => a.item.position - b.item.position)) {
        page.push(each);
        if (page.length === limit) return { found: page, next: `${each.item.position}:${peer}` };
      }
    }
    return { found: page };
  }

  async #change(verb: "retry" | "purge", { ids, ...filter }: Selection<Status>, actor: string): Promise<number> {
    const status = filter.status ?? "dead_letter" as Status;
    const named = async (): Promise<LocatedMessage[]> =>
      (await mapBounded(new Set(ids), async (id) => await this.locate(id, filter.peer) ?? this.#notHeld(id)))
        .filter((found) => !filter.status || this.#status(found) === filter.status);
    await this.sync();
    // A retried message can become a dead letter again, further on, while this is still running.
    const ends = new Map([...this.queues.states()].map(({ peer, nextPosition }) => [peer, nextPosition]));
    for (let total = 0, cursor: string | undefined;;) {
      const page = ids ? { found: await named() } : await this.#page({ ...filter, status }, CHANGE_PAGE, cursor);
      const found = page.found.filter(({ peer, item }) => item.position < (ends.get(peer) ?? 0));
      const counts = await mapBounded(
        Map.groupBy(found, ({ peer }) => peer),
        ([peer, all]) => this.#apply(verb, peer, all),
      );
      const count = counts.reduce((sum, count) => sum + count, 0);
      if (count > 0) {
        const subject = ids?.length === 1 ? ids[0]! : `${count} messages`;
        const before = ids ? { ids } : { ...filter, status, first: found[0]!.item.id, last: found.at(-1)!.item.id };
        await this.storage.audit.append({ actor, action: `${this.queues.box}.${verb}`, subject, before });
      }
      total += count;
      cursor = page.next;
      if (!cursor) return total;
    }
  }

  #apply(verb: "retry" | "purge", peer: string, all: readonly LocatedMessage[]): Promise<number> {
    return this.queues.edit(peer, async (edit) => {
      let count = 0;
      for (const group of Map.groupBy(all, ({ lane, queue }) => `${queue}/${lane.channel}`).values()) {
        const lane = edit.lane(group[0]!.lane.channel);
        const { queue } = group[0]!;
        const items = await edit.pick(lane[queue], "ordinal", group.map(({ item }) => item.ordinal));
        if (items.length === 0) continue;
        if (verb === "purge") await edit.remove(lane, lane[queue], items);
        else if (queue === "dead") await edit.requeue(lane, items);
        else setMarks(lane, items.map(({ ordinal }) => [ordinal, {}]));
        if (verb === "retry") lane.replays++;
        edit.changed = true;
        count += items.length;
      }
      return count;
    });
  }

  #notHeld(id: string): never {
    const { box } = this.queues;
    throw new StoreError("not_found", `The ${box} holds no message ${quote(id)}. See \`stowline ${box} list\`.`);
  }
}
