import type { Clock } from "../../base/time/clock.ts";
import type { FileTrouble, ListedFile } from "./listing.ts";
import type { OpenFileTracker } from "./open_files.ts";

// File events can be lost, so a file that seems to be open is not left for ever.
const ABANDONED_MS = 3_600_000;
const SHOW_OPEN_AFTER_MS = 50_000;
// A file waits for older ones that have yet to settle, but not for an endless stream of them.
const MAX_HELD_MS = 30_000;
const HELD_OPEN = "A program has stopped writing to one, and has not closed it. It is sent when that program closes " +
  "it, or after an hour.";

/** A file that is still in the folder, and how far it has got. */
export interface WaitingFile extends ListedFile {
  /** Since when it has been at this version. */
  readonly sinceMs: number;
  stored?: boolean;
  trouble?: FileTrouble;
  retryAtMs?: number;
}

/** A watched folder's files from one listing to the next, and which of them may be taken. */
export class WaitingFiles {
  /** Oldest first. */
  #files = new Map<string, WaitingFile>();
  #listedMs = 0;

  constructor(
    private readonly writers: OpenFileTracker,
    private readonly clock: Clock,
    private readonly settleMs: number,
  ) {}

  get isEmpty(): boolean {
    return this.#files.size === 0;
  }

  /** Takes in a listing that began at `startedMs`. Returns the files that are new or have changed. */
  update(listing: readonly ListedFile[], startedMs: number): WaitingFile[] {
    // One time for all, so that the files of a listing settle together and keep their order.
    const sinceMs = this.clock.monotonicMs();
    const files = new Map<string, WaitingFile>();
    const fresh: WaitingFile[] = [];
    for (const listed of listing) {
      let file = this.#files.get(listed.name);
      if (file?.version !== listed.version) {
        file = { ...listed, sinceMs, retryAtMs: listed.trouble && Infinity };
        fresh.push(file);
      }
      files.set(file.name, file);
      this.writers.note(file.name, file.size);
    }
    for (const name of this.#files.keys()) if (!files.has(name)) this.writers.forget(name);
    this.#files = files;
    this.#listedMs = startedMs;
    return fresh;
  }

  /** The files that may be taken, oldest first. Each is judged only when it is asked for. */
  *due(): Generator<WaitingFile> {
    let behindUnsettled = false;
    for (const file of this.#files.values()) {
      const settledForMs = this.#listedMs - file.sinceMs - this.settleMs;
      const writer = this.writers.stateOf(file.name, file.modifiedAt);
      if (this.#listedMs < (file.retryAtMs ?? 0) || (writer === "open" && settledForMs < ABANDONED_MS)) continue;
      if (settledForMs < 0 || writer === "unknown") behindUnsettled = true;
      else if (!behindUnsettled || settledForMs >= MAX_HELD_MS) yield file;
    }
  }

  /** For a file that has been sent and cleared away. */
  remove({ name }: WaitingFile): void {
    this.#files.delete(name);
  }

  /** How soon the next file will have settled. Infinity if none is settling. */
  settlesInMs(): number {
    const times = this.#files.values().map(({ sinceMs }) => sinceMs + this.settleMs);
    const soonestMs = times.filter((atMs) => atMs > this.#listedMs).reduce((a, b) => Math.min(a, b), Infinity);
    return soonestMs - this.clock.monotonicMs();
  }

  /** For each file that is stuck, the cause and the next step. */
  troubles(): string[] {
    return [...this.#files.values()].flatMap(({ name, modifiedAt, sinceMs, trouble }) => {
      if (trouble) return trouble.text;
      const stalled = this.#listedMs - sinceMs >= SHOW_OPEN_AFTER_MS;
      return stalled && this.writers.stateOf(name, modifiedAt) === "open" ? HELD_OPEN : [];
    });
  }
}
