import type { InboxEvent, InboxObserver } from "../inbox/events.ts";
import type { HeldMessage } from "../table/message_table.ts";
import type { HistoryRecorder, RowPart } from "./recorder.ts";
import { CONSUMED_COPY, type HistoryEvent } from "./trail.ts";

/** Passes on to the history what happens in the inbox. */
export function inboxObserver(recorder: HistoryRecorder): InboxObserver {
  return {
    changed(tx, event): void {
      const { change, lane, consumer, row } = event;
      if (!recorder.keeps(lane.channel)) return;
      // An operator who purges a message wants it gone, so that alone does not bring it into the history.
      const onlyIfKept = change.kind === "purged";
      const parts = row ? [{ row }] : partsOf(event.messages());
      recorder.record(tx, "inbox", parts, { ...eventOf(event), consumer, onlyIfKept });
    },
  };
}

function eventOf({ change, isLast }: InboxEvent): HistoryEvent {
  if (change.kind === "consumed") {
    return { kind: isLast ? "consumed" : CONSUMED_COPY, sink: change.note.sink, detail: change.note.answer };
  }
  return "reason" in change ? { kind: change.kind, sink: change.sink, detail: change.reason } : { kind: change.kind };
}

/** Joins the messages that are neighbours in a row. */
function partsOf(messages: readonly HeldMessage[]): RowPart[] {
  const parts: RowPart[] = [];
  let start = 0;
  for (const [index, { row, key, sequence }] of messages.entries()) {
    const next = messages[index + 1];
    if (next?.row.key === row.key && next.key === key + 1) continue;
    parts.push({ row, first: messages[start]!.sequence, last: sequence });
    start = index + 1;
  }
  return parts;
}
