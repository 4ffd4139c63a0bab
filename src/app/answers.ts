import type { Log } from "../base/log.ts";
import type { SqliteInbox } from "../messages/inbox/sqlite_inbox.ts";
import type { MessageLimits } from "../messages/message_limits.ts";
import type { SqliteOutbox } from "../messages/outbox/sqlite_outbox.ts";
import { OutcomeExchange } from "../messages/outcomes/outcome_exchange.ts";
import type { OutcomeRecords } from "../messages/outcomes/outcome_records.ts";
import { ReportQueue } from "../messages/outcomes/report_queue.ts";
import { MarkedLanes } from "../messages/own/marked_lanes.ts";
import type { OwnChannels } from "../messages/own/own_channels.ts";
import type { PeerFeatureList } from "../messages/own/peer_features.ts";
import { ReplySender } from "../messages/requests/reply_sender.ts";
import { ReplyWatch } from "../messages/requests/reply_watch.ts";
import type { Requests } from "../messages/requests/request.ts";
import { SqliteRequests } from "../messages/requests/sqlite_requests.ts";
import { INBOX_STATEMENTS, OUTBOX_STATEMENTS } from "../messages/table/message_statements.ts";
import { MessageTable } from "../messages/table/message_table.ts";
import type { Store } from "../store/open.ts";

interface AnswerParts {
  readonly store: Store;
  readonly outbox: SqliteOutbox;
  readonly inbox: SqliteInbox;
  readonly own: OwnChannels;
  readonly features: PeerFeatureList;
  readonly outcomes: OutcomeRecords;
}

/** Makes an inbox answer the senders of its messages, with outcomes and replies. */
export function connectAnswers(
  { store, outbox, inbox, own, features, outcomes }: AnswerParts,
  limits: MessageLimits,
  log: Log,
): { requests: Requests; outcomeReports: ReportQueue } {
  const { db } = store;
  // Answers leave the inbox unheard by its observers.
  const inboxTable = new MessageTable(INBOX_STATEMENTS, store, log);
  const marked = new MarkedLanes(db);
  const replies = new ReplySender(db, inbox, own, marked, limits);
  const reports = new ReportQueue(db, own, new MessageTable(OUTBOX_STATEMENTS, store, log));
  inbox.observe(marked);
  inbox.observe(new OutcomeExchange({ reports, features, marked, records: outcomes, inboxTable }));
  inbox.observe(replies);
  const watch = new ReplyWatch(db, inboxTable, log);
  return { requests: new SqliteRequests({ db, outbox, features, replies, watch }), outcomeReports: reports };
}
