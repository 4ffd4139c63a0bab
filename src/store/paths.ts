import { join } from "node:path";

/** Where a store's files are. All of them share the database's name, so one folder can hold several stores. */
export interface StorePaths {
  readonly dir: string;
  readonly database: string;
  readonly wal: string;
  readonly walIndex: string;
  readonly spool: string;
  /** Held by the one running node. */
  readonly runLock: string;
  /** Shared by every process that has the store open; held alone for a rotation or a restore. */
  readonly useLock: string;
  /** Touched by a command after its commit, to wake the node. */
  readonly bell: string;
  /** Holds the running node's epoch of message ids. */
  readonly epoch: string;
  /** Room that is given up when another program fills the disk. */
  readonly reserve: string;
  readonly damage: string;
  readonly spareKeyring: string;
  /** The folder with a whole store that is about to take this one's place. */
  readonly replacement: string;
}

/** The files of the store of this name in a folder. */
export function storePaths(dir: string, name: string): StorePaths {
  const stem = join(dir, name.replace(/\.db$/, ""));
  return {
    dir,
    database: `${stem}.db`,
    wal: `${stem}.db-wal`,
    walIndex: `${stem}.db-shm`,
    spool: `${stem}.spool`,
    runLock: `${stem}.run.lock`,
    useLock: `${stem}.use.lock`,
    bell: `${stem}.bell`,
    epoch: `${stem}.epoch`,
    reserve: `${stem}.reserve`,
    damage: `${stem}.damage`,
    spareKeyring: `${stem}.keyring`,
    replacement: `${stem}.restored`,
  };
}
