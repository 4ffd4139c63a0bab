import { KIB } from "../base/bytes/bytes.ts";
import type { Log } from "../base/log.ts";
import type { Cancel, Clock } from "../base/time/clock.ts";
import type { DamageLog } from "./damage_log.ts";
import type { ReadSession, WriteSession } from "./session.ts";
import type { Space } from "./space.ts";
import type { Reader, Transaction } from "./sql.ts";
import type { SteadyTime } from "./steady_clock.ts";
import type { Watcher } from "./watcher.ts";
import { Writer } from "./writer.ts";

/** This process's place among the hubs that share a database across a network. */
export interface Membership {
  /** The name of this hub, which outlives its process. */
  readonly hub: string;
  /** While it is false, every read and write fails at once with `unavailable`. */
  readonly isUp: boolean;
  /** A database that comes back may have been put back to an earlier state, and this hub may have counted as dead. */
  onUpOrDown(listener: () => void): Cancel;
  /** True if no other hub is running. */
  isAlone(reader: Reader): boolean;
  /** True while no commit can finish, because the database waits for a standby that is away. */
  lacksStandby(reader: Reader): boolean;
  /** The names of the running hubs, in order. */
  runningHubs(reader: Reader): string[];
  /** The running hub that has each of these `SoleJobs`, if one has. */
  hubsWith(reader: Reader, jobs: readonly string[]): ReadonlyMap<string, string>;
  /** The peers whose tunnels other running hubs hold. With `peer`, at most that one. */
  peersElsewhere(reader: Reader, peer?: string): ReadonlySet<string>;
}

/** What SQLite or PostgreSQL provides. */
export interface DatabaseParts {
  readonly reading: ReadSession;
  readonly writing: WriteSession;
  readonly watcher: Watcher;
  readonly steady: SteadyTime;
  readonly space: Space;
  readonly damage: DamageLog;
  readonly membership?: Membership;
  /** Tells other processes of a commit. */
  readonly announce?: () => void;
  readonly disconnect?: () => void;
}

/** A migrated database, as every domain module sees it. */
export class Database {
  /** Sees only what is committed. Keep each read short: the driver blocks the event loop. */
  readonly reader: Reader;
  readonly writer: Writer;
  readonly watcher: Watcher;
  readonly steady: SteadyTime;
  readonly space: Space;
  readonly damage: DamageLog;
  /** Set if several hubs may run on this database at once. */
  readonly membership: Membership | undefined;
  /** See `WriteSession.isRemote`. */
  readonly isRemote: boolean;
  /** A value up to this size is cheaper to read in vain than to ask for by itself. */
  readonly eagerBytes: number;

  constructor(private readonly parts: DatabaseParts, readonly clock: Clock, log: Log) {
    this.reader = parts.reading;
    this.watcher = parts.watcher;
    this.steady = parts.steady;
    this.space = parts.space;
    this.damage = parts.damage;
    this.membership = parts.membership;
    this.isRemote = parts.writing.isRemote ?? false;
    this.eagerBytes = (this.isRemote ? 48 : 8) * KIB;
    this.writer = new Writer(parts.writing, clock, log);
    this.writer.beforeCommit.add((tx) => this.steady.markIfDue(tx));
    if (parts.announce) this.writer.committed.add(parts.announce);
    this.writer.committed.add(() => this.watcher.check());
    this.writer.onDiskFull = () => this.space.giveUpReserve();
  }

  /** See `Writer.write`. By the time it resolves, this process's caches show the change. */
  write<T>(work: (tx: Transaction) => T): Promise<T> {
    return this.writer.write(work);
  }

  /** Several reads that see one and the same commit. */
  snapshot<T>(read: (reader: Reader) => T): T {
    return this.parts.reading.snapshot(() => read(this.reader));
  }

  async close(): Promise<void> {
    await this.writer.close();
    this.watcher.close();
    this.parts.disconnect?.();
  }
}
