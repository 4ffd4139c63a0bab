import { messageOf } from "../base/errors.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Log } from "../base/log.ts";
import type { Clock } from "../base/time/clock.ts";
import type { Connection } from "./connection.ts";
import { sql, type Transaction } from "./sql.ts";
import { type BusyTopic, type LaneChange, selectTopics, type Topic, Watcher } from "./watcher.ts";

// These change with nearly every commit, and a row in `topics` would cost each commit one more page. Adding up the
// lanes is left for the commits of other processes, since this one announces its own.
const selectBusyTopics = sql(
  `SELECT 'outbox' AS name, total(last_sequence) AS version FROM outbox_lanes
   UNION ALL SELECT 'inbox', total(changes) FROM inbox_lanes`,
  [],
  { name: "text", version: "int" },
);

/** Sees any connection's commit through `data_version`. */
export class SqliteWatcher extends Watcher {
  // Less than it takes a command to report its commit and anyone to act on that.
  protected readonly freshMs = 0.25;
  readonly #announced = new Set<Topic>();
  #dataVersion = NaN;
  #othersVersion = NaN;

  /**
   * `data_version` does not move for a connection's own commits. So the watcher needs a connection of its own, and the
   * `writing` one tells it whether a commit was another process's.
   */
  constructor(private readonly connection: Connection, private readonly writing: Connection, clock: Clock, log: Log) {
    super(clock, log);
    this.check();
  }

  announce(tx: Transaction, topic: BusyTopic, { growth = 1 }: LaneChange): void {
    tx.afterCommit(() => {
      this.#announced.add(topic);
      this.versions.set(topic, (this.versions.get(topic) ?? 0) + growth);
    });
  }

  /** The fast path: commands touch this file after their commit. An event on the WAL would come too early. */
  watchBell(path: string): void {
    const follow = async (): Promise<void> => {
      Deno.writeFileSync(path, new Uint8Array(0), { append: true, mode: 0o600 });
      shareOwner(path);
      const events = Deno.watchFs(path);
      this.stops.push(() => events.close());
      for await (const _event of events) this.check();
    };
    follow().catch((error) => this.log.warn("no file events here; polling for changes", { error: messageOf(error) }));
  }

  protected look(): Set<string> | undefined {
    const dataVersion = this.connection.pragma("data_version");
    if (dataVersion === this.#dataVersion) return undefined;
    const othersVersion = this.writing.pragma("data_version");
    const busy = othersVersion === this.#othersVersion ? [] : this.connection.all(selectBusyTopics);
    const moved = this.movedAmong([...this.connection.all(selectTopics), ...busy]);
    for (const topic of this.#announced) moved.add(topic);
    this.#announced.clear();
    this.#othersVersion = othersVersion;
    this.#dataVersion = dataVersion;
    return moved;
  }
}

/** Tells the running node that a command has committed. */
export function ringBell(path: string): void {
  try {
    const now = new Date();
    Deno.utimeSync(path, now, now);
  } catch {
    // No node has run here yet, or it will see the change at its next poll.
  }
}
