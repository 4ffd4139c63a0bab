// What happened to kept messages. One event stands for neighbours in a row that fared alike.
import { utf8 } from "../../base/bytes/bytes.ts";
import type { Cipher } from "../../crypto/cipher.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../../store/sql.ts";
import { unlessDamaged } from "../table/damage.ts";
import type { HistoryStatus, TrailEntry, TrailStep } from "./history.ts";

/** The kind of a `consumed` step after which another consumer still has a copy. */
export const CONSUMED_COPY = "consumed_copy";
const MAX_DETAIL_LENGTH = 2000;
/** For each message and consumer. Beyond it, the oldest goes. */
const MAX_EVENTS_OF_A_KIND = 50;
/** These use no attempt, and so can recur for as long as an outage lasts. */
const WAITS: readonly string[] = ["unanswered", "deferred"];
const ENDS: readonly TrailStep[] = ["acknowledged", "consumed", "dead_letter", "purged"];

const EVENT = {
  history: "int",
  serial: "int",
  first_sequence: "int",
  last_sequence: "int",
  kind: "text",
  consumer: "text?",
  sink: "text?",
  sent_at: "int?",
  happened_at: "int",
  times: "int",
  sealed_detail: "blob?",
} as const;
const NAMES = Object.keys(EVENT).join(", ");
const insertEvent = sql(
  `INSERT INTO history_events (${NAMES}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
  ["int", "int", "int", "int", "text", "text?", "text?", "int?", "int", "int", "blob?"],
);
const selectEvents = sql(`SELECT ${NAMES} FROM history_events WHERE history = ? ORDER BY serial`, ["int"], EVENT);
const selectLastSerial = sql("SELECT coalesce(max(serial), 0) AS last FROM history_events WHERE history = ?", ["int"], {
  last: "int",
});
const selectAlike = sql(
  `SELECT serial, times FROM history_events
   WHERE history = ? AND first_sequence = ? AND last_sequence = ? AND kind = ? AND coalesce(consumer, '') = ?
   ORDER BY serial`,
  ["int", "int", "int", "text", "text"],
  { serial: "int", times: "int" },
);
const deleteEvent = sql("DELETE FROM history_events WHERE history = ? AND serial = ?", ["int", "int"]);
const clearDetails = sql(
  `UPDATE history_events SET sealed_detail = NULL
   WHERE history = ?1 AND first_sequence <= ?2 AND last_sequence >= ?2 AND sealed_detail IS NOT NULL`,
  ["int", "int"],
);

/** Something that has just happened to some messages. */
export interface HistoryEvent {
  readonly kind: Exclude<TrailStep, "accepted" | "sent" | "received"> | typeof CONSUMED_COPY;
  readonly consumer?: string;
  readonly sink?: string;
  /** True if it is no reason to keep a message that the history lacks. */
  readonly onlyIfKept?: boolean;
  /** It may quote the message, so it is sealed. */
  readonly detail?: string;
  /** For an answer of the receiver: when the message was sent, if that is known. */
  readonly sentAt?: number;
}

/** The messages of one history row, from one sequence to another. */
export interface EventTarget {
  readonly history: number;
  readonly first: number;
  readonly last: number;
  /** True if the row has no event yet. */
  readonly isNew?: boolean;
}

/** An event as it is stored. */
export type StoredEvent = RowOf<typeof selectEvents>;

/** The associated data of an event's detail. */
export function detailIdentity({ history, serial }: Pick<StoredEvent, "history" | "serial">): string {
  return `history_events/${history}/${serial}`;
}

/** Adds an event to the trail of some messages. */
export function addEvent(tx: Transaction, cipher: Cipher, target: EventTarget, event: HistoryEvent, at: number): void {
  const { history, first, last, isNew } = target;
  const { kind, consumer = null, sink = null, detail, sentAt = null } = event;
  const serial = isNew ? 1 : tx.get(selectLastSerial, history)!.last + 1;
  const alike = isNew ? [] : tx.all(selectAlike, history, first, last, kind, consumer ?? "");
  const isWait = WAITS.includes(kind);
  const replaced = alike.length >= (isWait ? 1 : MAX_EVENTS_OF_A_KIND) ? alike[0] : undefined;
  if (replaced) tx.run(deleteEvent, history, replaced.serial);
  const times = isWait && replaced ? replaced.times + 1 : 1;
  const sealed = detail
    ? cipher.seal(utf8(detail.slice(0, MAX_DETAIL_LENGTH)), detailIdentity({ history, serial }))
    : null;
  tx.run(insertEvent, history, serial, first, last, kind, consumer, sink, sentAt, at, times, sealed);
}

/** Removes every error and answer that may quote this message. */
export function eraseDetails(tx: Transaction, history: number, sequence: number): void {
  tx.run(clearDetails, history, sequence);
}

/** The events of all of a row's messages, in order. */
export function eventsOfRow(reader: Reader, history: number): StoredEvent[] {
  return reader.all(selectEvents, history);
}

/** Those of a row's events that concern one message. */
export function eventsOf(events: readonly StoredEvent[], sequence: number): StoredEvent[] {
  return events.filter(({ first_sequence, last_sequence }) => first_sequence <= sequence && sequence <= last_sequence);
}

/** How a message stands after its events. */
export function statusAfter(events: readonly StoredEvent[]): HistoryStatus {
  const steps = lastSteps(events);
  if (steps.includes("dead_letter")) return "dead_letter";
  if (isBeingTried(events) || events.findLast(({ kind }) => kind !== "replayed")?.kind === CONSUMED_COPY) {
    return "waiting";
  }
  return (["acknowledged", "consumed"] as const).find((step) => steps.includes(step)) ?? "purged";
}

/** Whether the receiver, or a consumer that has tried the message, will get it again by itself. */
export function isBeingTried(events: readonly StoredEvent[]): boolean {
  return lastSteps(events).some((step) => !ENDS.includes(step));
}

/** What a message's events add to its trail. */
export function entriesOf(cipher: Cipher, events: readonly StoredEvent[]): TrailEntry[] {
  return events.flatMap((event): TrailEntry[] => {
    const { kind, consumer, sink, sent_at: sentAt, happened_at: at, times, sealed_detail: sealed } = event;
    const open = (): string => new TextDecoder().decode(cipher.open(sealed!, detailIdentity(event)));
    const detail = sealed && (unlessDamaged(open) ?? "The stored text is damaged.");
    const entry = { step: stepOf(kind), at, consumer, sink, detail, times };
    return sentAt === null ? [entry] : [{ ...entry, step: "sent", at: sentAt, detail: null }, entry];
  });
}

/** The last step of each consumer. */
function lastSteps(events: readonly StoredEvent[]): TrailStep[] {
  const byConsumer = new Map<string | null, TrailStep>();
  for (const { kind, consumer } of events) if (kind !== "replayed") byConsumer.set(consumer, stepOf(kind));
  return [...byConsumer.values()];
}

function stepOf(kind: string): TrailStep {
  return kind === CONSUMED_COPY ? "consumed" : kind as TrailStep;
}
