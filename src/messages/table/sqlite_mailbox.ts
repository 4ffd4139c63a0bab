import type { AuditRecorder } from "../../audit/audit_log.ts";
import { StoreError, StowlineError } from "../../base/errors.ts";
import type { Heading } from "../../base/message/content.ts";
import { matchesName } from "../../base/text/names.ts";
import { quote } from "../../base/text/text.ts";
import { isOwnChannel } from "../../base/message/own_channels.ts";
import type { Database } from "../../store/database.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import type {
  DeadLetterCause,
  Filter,
  LaneSummary,
  Mailbox,
  MessagePage,
  MessageSummary,
  Selection,
} from "../mailbox.ts";
import { unlessDamaged } from "./damage.ts";
import { keysIn } from "./keys.ts";
import { DEAD_LETTER, type MessageRow } from "./message_statements.ts";
import type { HeldMessage, MessageTable } from "./message_table.ts";
import type { LaneName } from "./room.ts";

/** How many messages one step of a long change takes. */
export const MESSAGES_PER_COMMIT = 500;

/** A lane, with its number in its table. */
export interface LaneKey extends LaneName {
  readonly id: number;
}

/** How far a held message has got. */
export type MessageProgress<Status extends string> =
  & Pick<MessageSummary<Status>, "status" | "attempts" | "updatedAt" | "nextRetryAt" | "consumer" | "copies">
  & Partial<Pick<MessageSummary<Status>, "cause" | "reason">>;

/** Listing, replaying and purging, written once for both boxes. */
export abstract class SqliteMailbox<Status extends string, Lane extends LaneSummary<Status>>
  implements Mailbox<Status, Lane> {
  constructor(
    protected readonly db: Database,
    protected readonly table: MessageTable,
    protected readonly audit: AuditRecorder,
  ) {}

  protected abstract allLanes(): Promise<Lane[]>;
  /** The keys of a lane's messages that have not become dead letters, in order; with a status, only those. */
  protected abstract waitingKeys(
    reader: Reader,
    lane: LaneKey,
    after: number,
    limit: number,
    status?: Status,
  ): number[];
  /** The keys at which a message with this id may be held. */
  protected abstract keysOfId(reader: Reader, id: string): number[];
  protected abstract stateOf(reader: Reader, message: HeldMessage): MessageProgress<Status>;
  /** Clears what the box itself remembers of a revived row's past tries. */
  protected abstract restart(tx: Transaction, row: MessageRow): void;

  async lanes(which?: "all"): Promise<Lane[]> {
    const lanes = await this.allLanes();
    return which === "all" ? lanes : lanes.filter(({ channel }) => !isOwnChannel(channel));
  }

  list(filter: Filter<Status>, limit: number, cursor?: string): Promise<MessagePage<Status>> {
    return Promise.try(() =>
      this.db.snapshot((reader) => {
        const page = this.page(reader, filter, cursor ?? "", limit);
        const messages = page.map((message) => this.#summary(reader, message));
        return { messages, next: page.length === limit ? this.cursorAfter(page.at(-1)!) : undefined };
      })
    );
  }

  find(id: string, peer?: string, consumer?: string): Promise<MessageSummary<Status> | undefined> {
    return Promise.try(() =>
      this.db.snapshot((reader) => {
        const message = this.#only(reader, id, peer);
        const entry = message && this.entriesOf(reader, message, { consumer })[0];
        return entry && this.#summary(reader, entry);
      })
    );
  }

  reveal(id: string, actor: string, peer?: string): Promise<AsyncIterable<Uint8Array>> {
    return this.db.write((tx) => {
      const message = this.#only(tx, id, peer) ?? this.#notHeld(id);
      this.audit.record(tx, { actor, action: `${this.table.statements.table}.reveal`, subject: id });
      return this.table.payload(tx, message);
    });
  }

  retry(selection: Selection<Status>, actor: string): Promise<number> {
    return this.#change("retry", selection, actor);
  }

  purge(selection: Selection<Status>, actor: string): Promise<number> {
    return this.#change("purge", selection, actor);
  }

  /** What the id of this message stands for. An inbox may hold several copies of it. */
  protected entriesOf(_reader: Reader, message: HeldMessage, _filter: Filter<Status>): HeldMessage[] {
    return [message];
  }

  /** Retries or purges messages. Returns those that it changed. */
  protected apply(
    tx: Transaction,
    verb: "retry" | "purge",
    messages: readonly HeldMessage[],
    _selection: Selection<Status>,
  ): readonly HeldMessage[] {
    for (const row of this.table.splitHeld(tx, messages)) {
      if (verb === "purge") this.table.remove(tx, row);
      else {
        this.table.revive(tx, row);
        this.restart(tx, row);
      }
    }
    return messages;
  }

  protected cursorAfter({ key }: HeldMessage): string {
    return String(key);
  }

  /** A page a commit, each with its audit entry, so that a million messages stall nothing. */
  async #change(verb: "retry" | "purge", selection: Selection<Status>, actor: string): Promise<number> {
    const { ids, ...filter } = selection;
    const status = filter.status ?? "dead_letter" as Status;
    for (let total = 0, cursor = "";;) {
      const { page, count } = await this.db.write((tx) => {
        const page = ids
          ? [...new Set(ids)].flatMap((id) => this.#withId(tx, id, filter))
          : this.page(tx, { ...filter, status }, cursor, MESSAGES_PER_COMMIT);
        const changed = this.apply(tx, verb, page, selection);
        if (changed.length === 0) return { page, count: 0 };
        const subject = ids?.length === 1 ? ids[0]! : `${changed.length} messages`;
        const before = ids
          ? { ids, consumer: filter.consumer }
          : { ...filter, status, first: changed[0]!.id, last: changed.at(-1)!.id };
        this.audit.record(tx, { actor, action: `${this.table.statements.table}.${verb}`, subject, before });
        return { page, count: changed.length };
      });
      total += count;
      if (ids || page.length < MESSAGES_PER_COMMIT) return total;
      cursor = this.cursorAfter(page.at(-1)!);
    }
  }

  #withId(reader: Reader, id: string, filter: Filter<Status>): HeldMessage[] {
    const message = this.#only(reader, id, filter.peer);
    const entries = message ? this.entriesOf(reader, message, filter) : [];
    if (entries.length === 0) this.#notHeld(id, filter.consumer);
    return entries.filter((entry) => !filter.status || this.stateOf(reader, entry).status === filter.status);
  }

  // The indexes are by lane, so a page is the first keys of every lane, merged.
  protected page(
    reader: Reader,
    { status, peer, channel }: Filter<Status>,
    cursor: string,
    limit: number,
  ): HeldMessage[] {
    const after = Number(cursor) || 0;
    const { selectLanes, selectByStatus } = this.table.statements;
    const lanes = reader.all(selectLanes, null, null)
      .filter((lane) => matchesName(lane.peer, peer) && matchesName(lane.channel, channel))
      .filter((lane) => channel !== undefined || !isOwnChannel(lane.channel));
    const keys = lanes.flatMap((lane) => [
      ...status === "dead_letter" ? [] : this.waitingKeys(reader, lane, after, limit, status),
      ...status && status !== "dead_letter"
        ? []
        : keysIn(reader.each(selectByStatus, DEAD_LETTER, lane.id, after), after, limit),
    ]);
    return this.table.messages(reader, keys.sort((a, b) => a - b).slice(0, limit));
  }

  #only(reader: Reader, id: string, peer: string | undefined): HeldMessage | undefined {
    const found = this.table.messages(reader, this.keysOfId(reader, id))
      .filter((message) => message.id === id && matchesName(message.row.peer, peer));
    if (found.length <= 1) return found[0];
    const peers = found.map(({ row }) => row.peer).join(", ");
    throw new StowlineError("conflict", `Several peers sent a message ${quote(id)}: ${peers}. Name the one you mean.`);
  }

  #notHeld(id: string, consumer?: string): never {
    const box = this.table.statements.table;
    const whose = consumer === undefined ? "" : ` for the consumer ${quote(consumer)}`;
    throw new StoreError(
      "not_found",
      `The ${box} holds no message ${quote(id)}${whose}. See \`stowline ${box} list\`.`,
    );
  }

  #summary(reader: Reader, message: HeldMessage): MessageSummary<Status> {
    const { id, sequence, size, laterMs = 0, row, row: { peer, channel } } = message;
    const createdAt = row.created_at + laterMs;
    const state = {
      cause: row.cause as DeadLetterCause | null,
      reason: this.table.reason(row),
      ...this.stateOf(reader, message),
    };
    return { id, sequence, peer, channel, size, createdAt, ...state, heading: this.#heading(reader, message) };
  }

  #heading(reader: Reader, message: HeldMessage): Heading | undefined {
    const content = unlessDamaged(() => this.table.content(reader, message));
    if (!content) return undefined;
    const { payload: _, ...heading } = content;
    return heading;
  }
}
