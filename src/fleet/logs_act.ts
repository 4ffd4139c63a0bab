// `fleet logs`: what the hub asks, what the site answers, and how much of it the hub believes.
import * as v from "valibot";
import { type Log, LOG_LEVELS } from "../base/log.ts";
import { type LogEntry, RECENT_ENTRIES, RecentLog } from "../base/recent_log.ts";
import { BOUNDED_COUNT, BOUNDED_NAME, BOUNDED_SENTENCES, boundedList, boundedRecord } from "../sites/untrusted.ts";
import { argsOf, type RemoteAct } from "./answer_hub.ts";

const LEVEL = v.picklist(LOG_LEVELS);
const ARGS = v.object({ lines: BOUNDED_COUNT, level: LEVEL });

/** The answer to `logs`. */
export const LOG_ENTRIES: v.GenericSchema<unknown, readonly LogEntry[]> = boundedList(
  v.object({
    time: BOUNDED_NAME,
    level: LEVEL,
    message: BOUNDED_SENTENCES,
    fields: boundedRecord(
      v.union([BOUNDED_SENTENCES, v.number(), v.boolean(), v.pipe(v.null(), v.transform(String))]),
      32,
    ),
  }),
  RECENT_ENTRIES,
);

/** Answers with the last entries of the site's log, from a level up. */
export const LOGS_ACT: RemoteAct<{ readonly runtime: { readonly log: Log } }> = {
  permission: "logs",
  run({ runtime: { log } }, args): LogEntry[] {
    const { lines, level } = argsOf(ARGS, args);
    const entries = log instanceof RecentLog ? log.entries : [];
    const serious = entries.filter((entry) => LOG_LEVELS.indexOf(entry.level) >= LOG_LEVELS.indexOf(level));
    return serious.slice(Math.max(0, serious.length - lines));
  },
};
