import type { AuditRecorder } from "../../audit/audit_log.ts";
import type { Backoff } from "../../base/time/backoff.ts";
import type { Random } from "../../base/time/clock.ts";
import type { SqliteChannels } from "../../channels/sqlite_channels.ts";
import type { Store } from "../../store/open.ts";
import type { HistoryRecorder } from "../history/recorder.ts";
import type { MessageLimits } from "../message_limits.ts";
import type { OutcomeRecords } from "../outcomes/outcome_records.ts";
import type { MessageTable } from "../table/message_table.ts";
import type { OutboxEpoch } from "./epoch.ts";
import type { FreshMessages } from "./fresh.ts";
import type { InFlightRanges } from "./in_flight.ts";
import type { KeyPruner } from "./key_pruner.ts";
import type { MovedKeys } from "./moved_keys.ts";
import type { PeerWakeups } from "./wakeups.ts";

/** What an outbox is built from. */
export interface OutboxOptions {
  readonly store: Store;
  readonly channels: SqliteChannels;
  readonly outcomes: OutcomeRecords;
  readonly audit: AuditRecorder;
  readonly history: HistoryRecorder;
  readonly random: Random;
  readonly limits: MessageLimits;
  readonly maxAttempts: number;
  readonly backoff: Backoff;
}

/** What the outbox's parts share. */
export interface OutboxContext extends OutboxOptions {
  readonly table: MessageTable;
  readonly epoch: OutboxEpoch;
  readonly inFlight: InFlightRanges;
  readonly wakeups: PeerWakeups;
  readonly keyPruner: KeyPruner;
  /** Only on PostgreSQL. */
  readonly movedKeys?: MovedKeys;
  /** For each lane, the furthest that its first waiting message has been while this process ran. */
  readonly furthestHeads: Map<number, number>;
  readonly fresh: FreshMessages;
}
