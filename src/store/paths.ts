import { join } from "node:path";

/** Where a store's files are. All of them share the database's name, so one folder can hold several stores. */
export interface StorePaths {
  readonly dir: string;
  readonly database: string;
  readonly wal: string;
  readonly spool: string;
  /** Held by the one running node. */
  readonly runLock: string;
  /** Shared by every process that has the store open; held alone for a rotation or a restore. */
  readonly useLock: string;
  readonly bell: string;
  readonly reserve: string;
}

export function storePaths(dir: string, name: string): StorePaths {
  const stem = join(dir, name.replace(/\.db$/, ""));
  return {
    dir,
    database: `${stem}.db`,
    wal: `${stem}.db-wal`,
    spool: `${stem}.spool`,
    runLock: `${stem}.run.lock`,
    useLock: `${stem}.use.lock`,
    bell: `${stem}.bell`,
    reserve: `${stem}.reserve`,
  };
}
