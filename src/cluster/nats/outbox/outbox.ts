import type { OutboxReader } from "../../../base/message/delivery.ts";
import { StowlineError } from "../../../base/errors.ts";
import { matchesName } from "../../../base/text/names.ts";
import type { Filter, MessagePage, MessageSummary, OutboxStatus, Selection } from "../../../messages/mailbox.ts";
import { sequenceOf } from "../../../base/message/message_id.ts";
import type { NewMessage, Outbox, OutboxLane, SendReceipt } from "../../../messages/outbox/outbox.ts";
import { NO_CONFIRM_ON_NATS } from "../../../messages/outcomes/outcome.ts";
import type { ClusterInFlight } from "./in_flight.ts";
import { ClusterIntake, tagOf } from "./intake.ts";
import { Journal } from "../storage/journal.ts";
import { IdPages } from "../storage/id_pages.ts";
import { ClusterMailbox } from "../queues/mailbox.ts";
import type { QueuedMessage } from "../queues/reader.ts";
import { type AckedRow, ackedScope } from "./settle.ts";
import { type ClusterStorage, PeerQueues } from "../queues/peer_queues.ts";
import { ClusterOutboxReaders } from "./outbox_readers.ts";
import { countMarked, markOf, type PeerState, type StoredLane } from "../queues/state.ts";

/** The outbox that all hubs share. */
export class ClusterOutbox extends ClusterMailbox<OutboxStatus, OutboxLane> implements Outbox {
  readonly acked: IdPages<AckedRow> = new IdPages(this.storage, "acked");
  readonly journal: Journal = new Journal(this.queues);
  readonly #intake = new ClusterIntake(this.queues, this.journal);
  readonly #readers: ClusterOutboxReaders;

  /** `fresh` resolves once the watched documents are good enough to send from. */
  constructor(
    storage: ClusterStorage,
    sync: () => Promise<unknown>,
    private readonly fresh: () => Promise<unknown>,
    private readonly inFlight: ClusterInFlight,
  ) {
    super(new PeerQueues(storage, "outbox"), sync);
    this.#readers = new ClusterOutboxReaders(this.queues, inFlight, this.acked);
  }

  send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    if (messages.some(({ confirm }) => confirm)) {
      return Promise.reject(new StowlineError("invalid_request", NO_CONFIRM_ON_NATS));
    }
    return this.#intake.send(sender, messages);
  }

  readerFor(peer: string): OutboxReader {
    return this.#readers.for(peer, this.fresh);
  }

  override async list(filter: Filter<OutboxStatus>, limit: number, cursor = ""): Promise<MessagePage<OutboxStatus>> {
    if (filter.status !== "acked") return await super.list(filter, limit, cursor);
    const [, from = 1, skip = 0] = /^(\d+)\.(\d+)$/.exec(cursor)?.map(Number) ?? [];
    const messages: MessageSummary<OutboxStatus>[] = [];
    for await (const { revision, rows } of this.acked.pages(from - 1)) {
      for (const [index, message] of rows.map(ackedSummary).entries()) {
        const matches = matchesName(message.peer, filter.peer) && matchesName(message.channel, filter.channel);
        if ((revision === from && index < skip) || !matches) continue;
        messages.push(message);
        if (messages.length === limit) return { messages, next: `${revision}.${index + 1}` };
      }
    }
    return { messages };
  }

  override async find(id: string): Promise<MessageSummary<OutboxStatus> | undefined> {
    const acked = async (): Promise<MessageSummary<"acked"> | undefined> => {
      const row = (await this.acked.find(ackedScope(id), [id])).get(id);
      return row && ackedSummary(row);
    };
    // The second look is for a message that was acked in between.
    const found = await acked() ?? await super.find(id);
    return found && (found.heading || found.status === "acked") ? found : await acked() ?? found;
  }

  override async purge(selection: Selection<OutboxStatus>, actor: string): Promise<number> {
    if (selection.status !== "acked") return await super.purge(selection, actor);
    throw new StowlineError("invalid_request", "Acked messages need no purge: their content is already gone.");
  }

  /** Makes dead letters of expired messages. A message in flight is left to its ACK. */
  expire(): Promise<void> {
    return this.queues.expire((peer, lane, item) => this.statusOf(peer, lane, item) === "in_flight");
  }

  protected summarize(
    peer: string,
    lane: StoredLane,
    waiting: number,
    dead_letter: number,
  ): Omit<OutboxLane, "oldestMs"> {
    const { channel, retries, total: acked } = lane;
    const in_flight = Math.min(waiting, this.inFlight.of(peer, channel).count);
    // Those in flight are the first ones, and so are those that were tried before.
    const retryable = Math.max(0, countMarked(lane, ({ reason }) => reason !== undefined) - in_flight);
    const counts = { pending: waiting - in_flight - retryable, in_flight, retryable, dead_letter, acked };
    return { peer, channel, counts, retries, dropped: 0 };
  }

  protected statusOf(peer: string, lane: StoredLane, { position, ordinal }: QueuedMessage): OutboxStatus {
    if (position <= this.inFlight.of(peer, lane.channel).through) return "in_flight";
    return markOf(lane, ordinal).reason === undefined ? "pending" : "retryable";
  }

  protected mayHave(peer: string, lane: StoredLane, status: OutboxStatus): boolean {
    if (status === "in_flight") return this.inFlight.of(peer, lane.channel).count > 0;
    return status === "pending" || (status === "retryable" && lane.marks.length > 0);
  }

  protected positionOf({ peer }: PeerState, id: string): Promise<number | undefined> {
    return Promise.resolve(id.startsWith(tagOf(this.queues, peer)) ? sequenceOf(id) : undefined);
  }
}

/** An acked message, as the API shows it. */
export function ackedSummary(
  [id, sequence, updatedAt, peer, channel, attempts, size, createdAt]: AckedRow,
): MessageSummary<"acked"> {
  return {
    id,
    sequence,
    peer,
    channel,
    attempts,
    size,
    createdAt,
    updatedAt,
    status: "acked",
    cause: null,
    reason: null,
  };
}
