import { decodeContent, hasMarks, type Heading } from "../../base/message/content.ts";
import type { Database } from "../../store/database.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { InboxArrival, InboxEvent, InboxObserver } from "../inbox/events.ts";
import { unlessDamaged } from "../table/damage.ts";
import type { LaneKey } from "../table/sqlite_mailbox.ts";

const selectMarked = sql("SELECT lane FROM marked_lanes", [], { lane: "int" });
const insertMarked = sql("INSERT INTO marked_lanes VALUES (?) ON CONFLICT (lane) DO NOTHING", ["int"]);

/** A message that has marks. It has no heading if it is damaged. */
export interface MarkedMessage {
  readonly id: string;
  readonly heading?: Heading;
}

/** The inbox lanes that have had a message with marks. In all others, nobody need open a message as it leaves. */
export class MarkedLanes implements InboxObserver {
  readonly #lanes: () => Set<number>;

  constructor(db: Database) {
    this.#lanes = db.watcher.cache("marks", () => new Set(db.reader.all(selectMarked).map(({ lane }) => lane)));
  }

  arrived(tx: Transaction, { lane, messages }: InboxArrival): void {
    if (!messages.some(({ content }) => hasMarks(content))) return;
    tx.run(insertMarked, lane.id);
    // A message can expire in the commit that stores it.
    this.#lanes().add(lane.id);
  }

  has(lane: LaneKey): boolean {
    return this.#lanes().has(lane.id);
  }

  /** Those of an event's messages that have marks, or cannot be read. */
  headingsOf(event: InboxEvent): MarkedMessage[] {
    return event.messages().flatMap((message): MarkedMessage[] => {
      const content = unlessDamaged(() => event.encodedContent(message));
      if (!content) return [{ id: message.id }];
      return hasMarks(content) ? [{ id: message.id, heading: decodeContent(content) }] : [];
    });
  }
}
