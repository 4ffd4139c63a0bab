// What takes a store's room. The figures come from counters and from the usual size of a record, so they cost little
// and are rough.
import { OUTCOMES } from "../base/message/own_channels.ts";
import type { Database } from "../store/database.ts";
import { type Reader, type RowOf, sql } from "../store/sql.ts";
import { historyBytes } from "./history/rows.ts";
import { OUTCOME_BYTES } from "./outcomes/upkeep.ts";
import type { LaneName } from "./table/room.ts";

const MAX_LANES_NAMED = 5;
const countOf = (table: string): string => `(SELECT count(*) FROM ${table})`;

const selectUse = sql(
  `SELECT (SELECT total(bytes) FROM outbox_lanes WHERE channel != '${OUTCOMES}') AS outbox,
     (SELECT total(bytes) FROM inbox_lanes) AS inbox,
     (SELECT total(bytes) FROM outbox_lanes WHERE channel = '${OUTCOMES}') AS outcome_reports,
     (SELECT total(reserved_bytes) FROM inbox_transfers CROSS JOIN spool_files ON name = spool) AS transfers,
     64 * (${countOf("inbox_seen")} + ${countOf("inbox_seen_runs")})
       + (SELECT total(64 + length(newest)) FROM inbox_ranges) AS received_ids,
     110 * ${countOf("idempotency_keys")} AS idempotency_keys,
     80 * ${countOf("outbox_acked")} + ${OUTCOME_BYTES} * ${countOf("outcomes")} AS acked_records,
     200 * coalesce((SELECT max(id) FROM audit_log) - (SELECT min(id) FROM audit_log) + 1, 0) AS audit_log`,
  [],
  {
    outbox: "int",
    inbox: "int",
    outcome_reports: "int",
    transfers: "int",
    received_ids: "int",
    idempotency_keys: "int",
    acked_records: "int",
    audit_log: "int",
  },
);
const selectLargest = sql(
  `SELECT 'outbox' AS box, peer, channel, bytes FROM outbox_lanes WHERE bytes > 0
   UNION ALL SELECT 'inbox', peer, channel, bytes FROM inbox_lanes WHERE bytes > 0
   ORDER BY bytes DESC LIMIT ${MAX_LANES_NAMED}`,
  [],
  { box: "text", peer: "text", channel: "text", bytes: "int" },
);

const limitedIn = (box: string, condition: string): string =>
  `SELECT '${box}' AS box, name AS channel, sum(bytes) AS bytes, max_bytes AS maxBytes
   FROM channels CROSS JOIN ${box}_lanes ON channel = name WHERE max_bytes > 0 AND ${condition} GROUP BY name`;
const selectLimited = sql(`${limitedIn("outbox", "drop_oldest = 0")} UNION ALL ${limitedIn("inbox", "true")}`, [], {
  box: "text",
  channel: "text",
  bytes: "int",
  maxBytes: "int?",
});

/** The bytes that each kind of data takes. `other` is the rest: key-value data, settings, and the empty tables. */
export type RoomByKind = RowOf<typeof selectUse> & { readonly history: number; readonly other: number };

/** The room that one lane takes. */
export interface LaneRoom extends LaneName {
  readonly box: "outbox" | "inbox";
  readonly bytes: number;
}

/** What takes the room, by kind and by lane. */
export interface RoomUse {
  readonly by_kind: RoomByKind;
  readonly largest_lanes: LaneRoom[];
}

/** The room that a channel with a limit takes in one box. */
export interface ChannelRoom {
  readonly box: "outbox" | "inbox";
  readonly channel: string;
  readonly bytes: number;
  readonly maxBytes: number;
}

/** The room of each channel that refuses messages at its own limit. */
export function limitedChannels(reader: Reader): ChannelRoom[] {
  return reader.all(selectLimited) as ChannelRoom[];
}

/** Measures what takes the room. */
export function roomUse(db: Database): RoomUse {
  const known = { ...db.reader.get(selectUse)!, history: historyBytes(db.reader) };
  const other = db.space.dataBytes() - Object.values(known).reduce((sum, bytes) => sum + bytes);
  return {
    by_kind: { ...known, other: Math.max(0, other) },
    largest_lanes: db.reader.all(selectLargest) as LaneRoom[],
  };
}
