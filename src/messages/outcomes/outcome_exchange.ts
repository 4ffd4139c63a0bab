import { decodeContent } from "../../base/message/content.ts";
import { OUTCOMES } from "../../base/message/own_channels.ts";
import type { Transaction } from "../../store/sql.ts";
import type { InboxArrival, InboxEvent, InboxObserver } from "../inbox/events.ts";
import type { MarkedLanes } from "../own/marked_lanes.ts";
import type { PeerFeatureList } from "../own/peer_features.ts";
import type { MessageTable } from "../table/message_table.ts";
import { wantsOutcome } from "./outcome.ts";
import type { OutcomeRecords } from "./outcome_records.ts";
import { decodeReport, type OutcomeReport, reasonForSender } from "./outcome_report.ts";
import type { ReportQueue } from "./report_queue.ts";

const MAX_IDS_A_REPORT = 1000;
const PURGED = "It was purged from the receiver's inbox.";

/** What the exchange of outcomes works with. */
export interface OutcomeParts {
  readonly reports: ReportQueue;
  readonly features: PeerFeatureList;
  readonly marked: MarkedLanes;
  readonly records: OutcomeRecords;
  readonly inboxTable: MessageTable;
}

/** Reports outcomes in the commit that decides them, and takes in a peer's reports in the commit that stores them. */
export class OutcomeExchange implements InboxObserver {
  constructor(private readonly parts: OutcomeParts) {}

  arrived(tx: Transaction, { lane, messages, firstKey }: InboxArrival): void {
    if (lane.channel !== OUTCOMES) return;
    const { records, inboxTable } = this.parts;
    for (const { content } of messages) {
      const report = decodeReport(decodeContent(content).payload);
      if (report) records.apply(tx, lane.peer, report);
    }
    const range = { lane: lane.id, first: firstKey, last: firstKey + messages.length - 1 };
    for (const row of inboxTable.splitRange(tx, range)) inboxTable.remove(tx, row);
  }

  changed(tx: Transaction, event: InboxEvent): void {
    const { reports, features, marked } = this.parts;
    const verdict = marked.has(event.lane) && verdictOf(event);
    if (!verdict) return;
    const { peer } = event.lane;
    // A damaged message may have asked. If it did not, its sender passes over the report.
    const ids = marked.headingsOf(event).filter(({ heading }) => !heading || wantsOutcome(heading)).map(({ id }) => id);
    if (ids.length === 0 || features.understands(peer, OUTCOMES, tx) === "no") return;
    while (ids.length > 0) reports.add(tx, peer, { ...verdict, ids: ids.splice(0, MAX_IDS_A_REPORT) });
  }
}

function verdictOf({ change, consumer, isLast }: InboxEvent): Omit<OutcomeReport, "ids"> | undefined {
  if (change.kind === "consumed") return isLast ? { kind: "consumed" } : undefined;
  if (change.kind === "dead_letter") return { kind: "refused", reason: reasonForSender(change.reason, consumer) };
  return change.kind === "purged" ? { kind: "purged", reason: reasonForSender(PURGED, consumer) } : undefined;
}
