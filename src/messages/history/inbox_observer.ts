import type { InboxEvent, InboxObserver } from "../inbox/events.ts";
import { type HistoryRecorder, partsOf } from "./recorder.ts";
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
