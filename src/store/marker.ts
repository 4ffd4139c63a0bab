import { basename, dirname, join } from "node:path";
import * as v from "valibot";
import { messageOf, StoreError, StowlineError } from "../base/errors.ts";
import { createFile, removeIfPresent, statIfPresent } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Log } from "../base/log.ts";
import { readTextFile } from "../base/text/text.ts";
import type { Keys } from "../crypto/keys.ts";
import type { StorePaths } from "./paths.ts";

/** How `init` begins a config. Since `init` always makes a store, such a config has had one, marker or not. */
export const INIT_HEADING = "# Paths are relative to this file.";

const Marked = v.object({
  /** Null while a new store has been asked for and not yet made. */
  store: v.nullable(v.string()),
  database: v.string(),
});
type Marked = v.InferOutput<typeof Marked>;

/**
 * A small file that says which store a config has had. It lies beside the config, since the data folder is what goes
 * missing when a disk does not mount. A service that may not write there keeps it in its `fallbackDir`.
 */
export class StoreMarker {
  /** Where the marker may be, the preferred place first. */
  readonly places: readonly string[];

  constructor(private readonly configPath: string, private readonly paths: StorePaths, fallbackDir?: string) {
    const name = `${basename(configPath)}.${basename(paths.database, ".db")}.marker`;
    this.places = [dirname(configPath), ...fallbackDir ? [fallbackDir] : []].map((dir) => join(dir, name));
  }

  /** Throws if the node has had a store and it is not there. It creates nothing. */
  requireNotMissing(): void {
    const { dir, database, replacement } = this.paths;
    if (statIfPresent(database)?.size || statIfPresent(replacement)) return;
    const marked = this.#read();
    if (marked ? marked.store === null : !this.#showsEarlierStore()) return;
    const moved = marked && marked.database !== database ? ` It was last at ${marked.database}.` : "";
    throw new StoreError(
      "not_found",
      `There is no store in ${dir}, and this node has had one.${moved} Mount its disk, or correct storage.dir. ` +
        "If the store is lost, run `stowline restore FILE`, or `stowline restore --empty` to start with a new one.",
    );
  }

  /** Throws if these keys belong to another store than the one that the node has had. */
  requireSame(keys: Keys): void {
    const marked = this.#read();
    if (!marked?.store || marked.store === storeId(keys)) return;
    throw new StowlineError(
      "conflict",
      `The store in ${this.paths.dir} is not the one that this node has had. Mount the right disk, or correct ` +
        `storage.dir. To go on with this store, delete ${marked.path}.`,
    );
  }

  /** Records that this is the node's store. With null, the next opening may make a new one, or take any. */
  remember(keys: Keys | null, log: Log): void {
    const next: Marked = { store: keys && storeId(keys), database: this.paths.database };
    const marked = this.#read();
    if (marked?.store === next.store && marked.database === next.database) return;
    // A config that a program made up has no place for one.
    if (!statIfPresent(this.configPath)) return;
    let failure: unknown;
    for (const path of marked ? [marked.path] : this.places) {
      try {
        return this.#write(path, next);
      } catch (error) {
        failure ??= error;
      }
    }
    if (marked?.store === next.store) return;
    if (marked) {
      const problem = `${marked.path} cannot be changed (${messageOf(failure)}). Run as a user who may write there.`;
      throw new StoreError("backend", problem, { cause: failure });
    }
    log.info("no marker can be kept beside the config, so a missing data folder may go unnoticed", {
      error: messageOf(failure),
    });
  }

  /** The databases that the markers of this config name, under any `storage.name`. */
  databasesSeen(): string[] {
    const isMarker = (name: string): boolean =>
      name.startsWith(`${basename(this.configPath)}.`) && name.endsWith(".marker");
    return this.places.map(dirname).flatMap((dir) =>
      namesIn(dir).filter(isMarker).flatMap((name) => this.#read(join(dir, name))?.database ?? [])
    );
  }

  /** For a node of a release that kept no marker. */
  #showsEarlierStore(): boolean {
    if (statIfPresent(this.paths.bell) || statIfPresent(this.paths.reserve)) return true;
    if (!statIfPresent(this.configPath)) return false;
    return readTextFile(this.configPath, "invalid_config", "").startsWith(INIT_HEADING);
  }

  #read(path = this.places.find(statIfPresent)): Marked & { path: string } | undefined {
    if (!path) return undefined;
    try {
      return { ...v.parse(Marked, JSON.parse(readTextFile(path, "invalid_config", ""))), path };
    } catch {
      // That there is a marker still says that there was a store.
      return { store: "", database: this.paths.database, path };
    }
  }

  #write(path: string, marked: Marked): void {
    const draft = `${path}.${Deno.pid}`;
    try {
      createFile(draft, `${JSON.stringify(marked)}\n`, 0o644);
      shareOwner(draft, this.configPath);
      Deno.renameSync(draft, path);
    } finally {
      if (statIfPresent(draft)) removeIfPresent(draft);
    }
  }
}

/** Empty for a folder that this user may not list. */
function namesIn(dir: string): string[] {
  try {
    return Array.from(Deno.readDirSync(dir), ({ name }) => name);
  } catch {
    return [];
  }
}

/** It outlives a rotation, a backup and a repair, and tells nothing of the key. */
function storeId(keys: Keys): string {
  return keys.hasher("store id")("marker").subarray(0, 16).toHex();
}
