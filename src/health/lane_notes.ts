import { DAY_MS } from "../base/text/units.ts";
import type { InboxLane } from "../messages/inbox/inbox.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import type { Database } from "../store/database.ts";
import { type RowOf, sql } from "../store/sql.ts";
import type { Box } from "./problem.ts";

/** How often the running node looks at its lanes. */
export const LOOK_EVERY_MS = 10_000;
// A younger lane needs no note, so a node that keeps up writes none.
const NOTED_FROM_MS = 30_000;
// A move is noted up to one look late, and a lane that stops has to show within a minute.
const MOVING_FOR_MS = 60_000 - LOOK_EVERY_MS;
const DROP_SHOWN_MS = DAY_MS;

const selectNotes = sql("SELECT * FROM lane_notes", [], {
  lane: "text",
  finished: "int?",
  moved_tick: "int?",
  dropped: "int",
  dropped_tick: "int?",
});
const replaceNote = sql("REPLACE INTO lane_notes VALUES (?, ?, ?, ?, ?)", ["text", "int?", "int?", "int", "int?"]);
const deleteNote = sql("DELETE FROM lane_notes WHERE lane = ?", ["text"]);

type Note = RowOf<typeof selectNotes>;

/** Every lane of a node. */
export interface Lanes {
  readonly outbox: readonly OutboxLane[];
  readonly inbox: readonly InboxLane[];
}

/** What a lane has done lately, which its counters alone do not tell. */
export interface LaneActivity {
  /** A message left it within the last minute. Known only for a lane whose head is old. */
  readonly isMoving: boolean;
  /** It dropped a message within the last day. */
  readonly isDropping: boolean;
}

/** Looks up what a lane has done lately. */
export type ActivityOf = (box: Box, lane: OutboxLane | InboxLane) => LaneActivity;

/** When slow lanes last moved, and when lanes last dropped. They are stored, so that commands see the same. */
export class LaneNotes {
  constructor(private readonly db: Database) {}

  /** Compares lanes with the notes as they are now. A lane counts as stopped `aheadMs` sooner. */
  activity(aheadMs = 0): ActivityOf {
    const notes = this.#load();
    const nowTick = this.db.steady.now();
    const isWithin = (tick: number | null, spanMs: number): boolean => tick !== null && nowTick - tick < spanMs;
    return (box, lane) => {
      const note = noteOn(box, lane, notes, nowTick);
      return {
        isMoving: isWithin(note.moved_tick, MOVING_FOR_MS - aheadMs),
        isDropping: isWithin(note.dropped_tick, DROP_SHOWN_MS),
      };
    };
  }

  /** The running node's look at its lanes. While they stand still it writes nothing. */
  async update(lanes: Lanes): Promise<void> {
    const before = this.#load();
    const nowTick = this.db.steady.now();
    const notes = (["outbox", "inbox"] as const)
      .flatMap((box) => lanes[box].filter(needsNote).map((lane) => noteOn(box, lane, before, nowTick)));
    const changed = notes.filter((note) => !isSame(note, before.get(note.lane)));
    const gone = new Set(before.keys()).difference(new Set(notes.map(({ lane }) => lane)));
    if (changed.length + gone.size === 0) return;
    await this.db.write((tx) => {
      for (const lane of gone) tx.run(deleteNote, lane);
      for (const note of changed) {
        tx.run(replaceNote, note.lane, note.finished, note.moved_tick, note.dropped, note.dropped_tick);
      }
    });
  }

  #load(): Map<string, Note> {
    return new Map(this.db.reader.all(selectNotes).map((note) => [note.lane, note]));
  }
}

function noteOn(box: Box, lane: OutboxLane | InboxLane, notes: ReadonlyMap<string, Note>, nowTick: number): Note {
  const key = `${box}/${lane.peer}/${lane.channel}${lane.consumer ? `/${lane.consumer}` : ""}`;
  const { finished = null, moved_tick = null, dropped = 0, dropped_tick = null } = notes.get(key) ?? {};
  const hasMoved = finished !== null && finishedIn(lane) > finished;
  return {
    lane: key,
    finished: isSlow(lane) ? finishedIn(lane) : null,
    moved_tick: hasMoved ? nowTick : moved_tick,
    dropped: droppedFrom(lane),
    dropped_tick: droppedFrom(lane) > dropped ? nowTick : dropped_tick,
  };
}

function needsNote(lane: OutboxLane | InboxLane): boolean {
  return isSlow(lane) || droppedFrom(lane) > 0;
}

function isSlow({ oldestMs }: OutboxLane | InboxLane): boolean {
  return oldestMs !== null && oldestMs >= NOTED_FROM_MS;
}

function isSame(note: Note, before: Note | undefined): boolean {
  return note.finished === before?.finished && note.dropped === before.dropped;
}

/** How many messages the lane has handed on. One that became a dead letter is no progress. */
function finishedIn(lane: OutboxLane | InboxLane): number {
  if (!("received" in lane)) return lane.counts.acked;
  return lane.received - lane.counts.ready - lane.counts.leased - lane.counts.dead_letter;
}

function droppedFrom(lane: OutboxLane | InboxLane): number {
  return "dropped" in lane ? lane.dropped : 0;
}
