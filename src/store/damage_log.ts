import { existsSync } from "node:fs";
import * as v from "valibot";
import { StoreError } from "../base/errors.ts";
import { createFile, removeIfPresent } from "../base/files/io.ts";
import { shareOwner } from "../base/files/ownership.ts";
import type { Log } from "../base/log.ts";
import { isoTime } from "../base/text/units.ts";
import type { Clock } from "../base/time/clock.ts";
import type { StorePaths } from "./paths.ts";

const MAX_NOTES = 20;

/** SQLite met a page that is not as it was written. */
export class DamageError extends StoreError {
  /** `tables` are those that the failed statement names. */
  constructor(path: string, readonly finding: string, readonly tables: readonly string[] = [], cause?: unknown) {
    super("backend", `${path} is damaged: ${finding}. Run \`stowline check --repair\`, or restore a backup.`, {
      cause,
    });
  }
}

const DamageNote = v.object({
  /** Damage that is still there, a WAL that lost commits, or a repair that the node made by itself. */
  kind: v.picklist(["damaged", "wal_cut", "repaired"]),
  time: v.string(),
  /** Whole sentences, with no content of any message. */
  text: v.string(),
  tables: v.optional(v.array(v.string())),
  /** Set on a repair that could not save everything. */
  lost: v.optional(v.boolean()),
});
/** One thing that happened to the store's files, and that an operator has not yet seen to. */
export type DamageNote = v.InferOutput<typeof DamageNote>;

/**
 * The damage that any process has met. It is a file beside the database, so that it can be read when the database
 * cannot. On a disk that takes no more writes, this process still remembers.
 */
export class DamageLog {
  #notes: readonly DamageNote[] = [];
  #isSaved = true;

  constructor(private readonly paths: StorePaths, private readonly clock: Clock, private readonly log: Log) {
    this.notes();
  }

  /** The oldest first, as the file has them now. */
  notes(): readonly DamageNote[] {
    if (this.#isSaved) this.#notes = readNotes(this.paths.damage);
    return this.#notes;
  }

  /** True while damage is known and not repaired. */
  isDamaged(): boolean {
    return this.notes().some(({ kind }) => kind === "damaged");
  }

  /** Throws if this table is known to be damaged, since what is added to it might never be read again. Reads no file. */
  requireSound(table: string): void {
    if (!this.#notes.some(({ tables }) => tables?.includes(table))) return;
    throw new DamageError(this.paths.database, `its ${table} takes no new messages`);
  }

  /** Records damage. The same finding is logged and written only once. */
  report({ finding, tables }: Pick<DamageError, "finding" | "tables">): void {
    const isNew = (notes: readonly DamageNote[]): boolean => {
      const known = notes.filter(({ kind }) => kind === "damaged");
      return known.length === 0 || tables.some((table) => !known.some((note) => note.tables?.includes(table)));
    };
    if (!isNew(this.notes())) return;
    this.log.error("the store is damaged", { path: this.paths.database, finding });
    const text = `${this.paths.database} is damaged: ${finding.replace(/\s+/g, " ").replace(/\.$/, "")}.`;
    this.add({ kind: "damaged", text, tables: [...tables] });
  }

  add(note: Omit<DamageNote, "time">): void {
    const isKnown = this.notes().some(({ text, tables }) => text === note.text && `${tables}` === `${note.tables}`);
    if (isKnown && note.kind !== "repaired") return;
    this.#save([...this.#notes, { ...note, time: isoTime(this.clock.wallMs()) }].slice(-MAX_NOTES));
  }

  /** Forgets the notes of one kind, or all. */
  clear(kind?: DamageNote["kind"]): void {
    this.#save(this.notes().filter((note) => kind !== undefined && note.kind !== kind));
  }

  #save(notes: readonly DamageNote[]): void {
    const path = this.paths.damage;
    const draft = `${path}.${Deno.pid}`;
    this.#notes = notes;
    try {
      if (notes.length === 0) {
        removeIfPresent(path);
      } else {
        removeIfPresent(draft);
        createFile(draft, JSON.stringify(notes), 0o600);
        shareOwner(draft);
        Deno.renameSync(draft, path);
      }
      this.#isSaved = true;
    } catch {
      this.#isSaved = false;
    }
  }
}

function readNotes(path: string): DamageNote[] {
  if (!existsSync(path)) return [];
  try {
    return v.parse(v.array(DamageNote), JSON.parse(Deno.readTextFileSync(path)));
  } catch {
    return [{ kind: "damaged", time: isoTime(0), text: `${path} records damage, and cannot be read.` }];
  }
}
