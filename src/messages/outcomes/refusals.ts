// The messages that far consumers and sinks have refused, for `status` and the command line.
import { DAY_MS } from "../../base/text/units.ts";
import type { Database } from "../../store/database.ts";
import { type RowOf, sql } from "../../store/sql.ts";

const SHOWN_MS = 7 * DAY_MS;

const selectByLane = sql(
  `SELECT peer, channel, count FROM (
     SELECT lane, count(*) AS count FROM outcomes WHERE state = 'refused' AND changed_tick > ? GROUP BY lane
   ) refused CROSS JOIN outbox_lanes l WHERE l.id = lane ORDER BY peer, channel`,
  ["int"],
  { peer: "text", channel: "text", count: "int" },
);
const selectLatest = sql(
  `SELECT message_id, peer, channel FROM outcomes CROSS JOIN outbox_lanes l
   WHERE l.id = lane AND state = 'refused' ORDER BY changed_tick DESC`,
  [],
  { message_id: "text", peer: "text", channel: "text" },
);

/** How many messages of one lane stand refused. */
export type LaneRefusals = RowOf<typeof selectByLane>;

/** The lanes with messages that were refused within a week, and have not been consumed since. */
export function recentRefusals({ reader, steady }: Database): LaneRefusals[] {
  return reader.all(selectByLane, steady.now() - SHOWN_MS);
}

/** Each message that stands refused, the latest first. */
export function refusedMessages({ reader }: Database): Iterable<RowOf<typeof selectLatest>> {
  return reader.each(selectLatest);
}
