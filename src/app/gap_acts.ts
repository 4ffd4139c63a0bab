// `fleet gap`: what a site answers, and how much of it the hub believes.
import * as v from "valibot";
import type { AuditRecorder } from "../audit/audit_log.ts";
import { argsOf, type RemoteAct } from "../fleet/answer_hub.ts";
import { clearGaps, type Gap, openGaps } from "../messages/gaps/gap_list.ts";
import { BOUNDED_COUNT, BOUNDED_NAME, BOUNDED_TIME, boundedList } from "../sites/untrusted.ts";
import type { Store } from "../store/open.ts";

const MAX_LISTED_GAPS = 2000;
const SELECTION = v.object({ channel: v.optional(v.string()) });

/** The answer to `gap.list`. */
export const SITE_GAPS: v.GenericSchema<unknown, readonly Gap[]> = boundedList(
  v.object({
    box: v.picklist(["outbox", "inbox"]),
    peer: BOUNDED_NAME,
    channel: BOUNDED_NAME,
    first_sequence: BOUNDED_COUNT,
    last_sequence: BOUNDED_COUNT,
    found_at: BOUNDED_TIME,
  }),
  MAX_LISTED_GAPS,
);

/** The acts on a site's gaps, by name. A hub's restore leaves a gap at every site that has sent to it since. */
export const GAP_ACTS: Record<string, RemoteAct<{ readonly local: { store: Store; audit: AuditRecorder } }>> = {
  "gap.list": { permission: "messages", run: ({ local }) => openGaps(local.store.db.reader) },
  "gap.clear": {
    permission: "messages",
    run({ local: { store, audit } }, args, actor): Promise<number> {
      const only = argsOf(SELECTION, args);
      return store.db.write((tx) => clearGaps(tx, audit, only, actor).length);
    },
  },
};
