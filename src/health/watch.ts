import { messageOf } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { type Clock, every } from "../base/time/clock.ts";
import { type LaneNotes, LOOK_EVERY_MS } from "./lane_notes.ts";
import type { RaisedProblems } from "./raised_problems.ts";
import type { NodeFacts } from "./read_status.ts";

/** What the watch looks at, and where it keeps what it sees. */
export interface HealthWatchOptions extends Pick<NodeFacts, "outbox" | "inbox"> {
  readonly laneNotes: LaneNotes;
  readonly raised: RaisedProblems;
  readonly clock: Clock;
  readonly log: Log;
}

/** Keeps in the store what only the running node can see, so that `status` says the same from any process. */
export function watchHealth({ outbox, inbox, laneNotes, raised, clock, log }: HealthWatchOptions): AsyncDisposable {
  let looking: Promise<void> | undefined;
  const look = async (): Promise<void> => {
    await raised.share();
    await laneNotes.update({ outbox: await outbox.lanes(), inbox: await inbox.lanes() });
  };
  const start = (): void => {
    looking ??= look()
      // Whatever is wrong with the store shows in the status by itself.
      .catch((error) => log.debug("could not note the lanes' progress", { error: messageOf(error) }))
      .finally(() => looking = undefined);
  };
  const cancel = every(clock, LOOK_EVERY_MS, start);
  start();
  return {
    async [Symbol.asyncDispose](): Promise<void> {
      cancel();
      await looking;
    },
  };
}
