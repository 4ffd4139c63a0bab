import { basename } from "node:path";
import type { Clock } from "../../base/time/clock.ts";
import { errnoOf, StowlineError } from "../../base/errors.ts";
import { Listeners } from "../../base/listeners.ts";
import { isTemporary } from "./names.ts";

const MAX_TRACKED = 20_000;
// A file from before the watch may have a writer that has paused. It gets this long to write again.
const DOUBT_AT_START_MS = 8000;
const DOUBT_AFTER_LOSS_MS = 15_000;
// A file that had been open for this long when events were lost has a slow writer, and still counts as open.
const SLOW_WRITER_MS = 2000;

/** The trackers that have a watch. */
const watching = new Set<OpenFileTracker>();

/** Whether a file is still being written. `unknown` passes by itself within seconds. */
export type WriterState = "open" | "closed" | "unknown";

/**
 * Which files a program on this machine has open for writing, from Linux's file events. It is what tells a writer that
 * has stalled from one that has finished. On other systems it knows of none.
 */
export class OpenFileTracker implements Disposable {
  /** A file has been closed after writing, or moved in. */
  readonly completed = new Listeners();
  /** Since when each open file has been open. */
  readonly #open = new Map<string, number>();
  /** The other files' last known sizes, and whether an event said that they are complete. */
  readonly #others = new Map<string, { size: number; closed: boolean }>();
  #events: Deno.FsWatcher | undefined;
  #following = Promise.resolve();
  #identity: string | undefined;
  #started = { monotonicMs: 0, wallMs: 0 };
  #doubtMs = 0;

  constructor(private readonly folder: string, private readonly clock: Clock) {}

  /** Sets the watch up, if it is lost or `identity` shows another folder at the path. Throws if it cannot. */
  async watch(identity: string): Promise<void> {
    if (Deno.build.os !== "linux" || (this.#events && identity === this.#identity)) return;
    // The runtime has one watch for a path, which stays on the old folder until every reader of it has ended.
    const outdated = [...watching].filter((other) => other.folder === this.folder && other.#identity !== identity);
    for (const tracker of outdated) tracker.#lose();
    await Promise.all([this, ...outdated].map((tracker) => tracker.#following));
    try {
      this.#events = Deno.watchFs(this.folder, { recursive: false });
    } catch (cause) {
      const advice = "Raise the sysctls fs.inotify.max_user_watches and fs.inotify.max_user_instances.";
      const message = `Cannot watch ${this.folder} (${errnoOf(cause) ?? "no file events"}), so no file is taken.`;
      throw new StowlineError("unavailable", `${message} ${advice}`, { cause });
    }
    this.#doubtMs = this.#identity === undefined ? DOUBT_AT_START_MS : DOUBT_AFTER_LOSS_MS;
    this.#identity = identity;
    this.#started = { monotonicMs: this.clock.monotonicMs(), wallMs: this.clock.wallMs() };
    this.#following = this.#follow(this.#events);
    watching.add(this);
  }

  /** What is known of a file's writer. `modifiedAt` is the file's own time. */
  stateOf(name: string, modifiedAt: number): WriterState {
    if (Deno.build.os !== "linux") return "closed";
    if (this.#open.has(name)) return "open";
    if (!this.#events) return "unknown";
    if (this.#others.get(name)?.closed) return "closed";
    // A share's clock may be ahead, so the time under watch counts as well.
    const quietMs = Math.max(this.clock.wallMs() - modifiedAt, this.clock.monotonicMs() - this.#started.monotonicMs);
    return quietMs < this.#doubtMs ? "unknown" : "closed";
  }

  /** Remembers the size of a file that no event has named. */
  note(name: string, size: number): void {
    if (!this.#open.has(name) && !this.#others.has(name)) this.#setOther(name, size, false);
  }

  /** For a file that has left the folder. */
  forget(name: string): void {
    this.#open.delete(name);
    this.#others.delete(name);
  }

  [Symbol.dispose](): void {
    this.#lose();
  }

  /** Ends the watch, and drops what lost events could have made untrue. */
  #lose(): void {
    const events = this.#events;
    if (!events) return;
    this.#events = undefined;
    watching.delete(this);
    this.#others.clear();
    for (const [name, sinceMs] of this.#open) {
      if (this.clock.monotonicMs() - sinceMs < SLOW_WRITER_MS) this.#open.delete(name);
    }
    try {
      events.close();
    } catch {
      // The events have ended by themselves.
    }
  }

  async #follow(events: Deno.FsWatcher): Promise<void> {
    const iterator = events[Symbol.asyncIterator]();
    for (;;) {
      const next = await iterator.next().catch((error: unknown) => ({ error }));
      if (this.#events !== events) return;
      // The runtime throws this for an event about a name that is not UTF-8, and the watch goes on.
      if ("error" in next && next.error instanceof TypeError) continue;
      if ("error" in next || next.done || this.#endsWatch(next.value)) return this.#lose();
      const { kind, paths } = next.value;
      if (paths.length === 1 && !isTemporary(basename(paths[0]!))) this.#hear(kind, paths[0]!);
    }
  }

  // After an overflow, the events that are still queued are from before the gap, so a new watch is needed then too.
  #endsWatch({ kind, paths, flag }: Deno.FsEvent): boolean {
    return flag === "rescan" || (paths[0] === this.folder && (kind === "remove" || kind === "rename"));
  }

  #hear(kind: Deno.FsEvent["kind"], path: string): void {
    const name = basename(path);
    const info = kind === "remove" ? undefined : lookNow(path);
    if (!info?.isFile) this.forget(name);
    // The runtime's name for a close after writing is `access`.
    else if (kind === "access" || kind === "rename") this.#setComplete(name, info.size);
    // A hard link is created with its content, and never closed. For any other such file, a `modify` follows.
    else if (kind === "create" && info.size > 0) this.#setComplete(name, NaN);
    else if (kind === "create" || (kind === "modify" && this.#wasWritten(name, info))) this.#setOpen(name);
  }

  /** A change of owner or mode is a `modify` as well, but leaves the size and the time alone. */
  #wasWritten(name: string, { size, mtime }: Deno.FileInfo): boolean {
    const known = this.#others.get(name);
    if (known && size !== known.size) return true;
    return !known?.closed && (mtime?.getTime() ?? 0) >= this.#started.wallMs - SLOW_WRITER_MS;
  }

  #setOpen(name: string): void {
    this.#others.delete(name);
    if (!this.#open.has(name) && this.#open.size < MAX_TRACKED) this.#open.set(name, this.clock.monotonicMs());
  }

  #setComplete(name: string, size: number): void {
    this.#setOther(name, size, true);
    this.completed.emit();
  }

  #setOther(name: string, size: number, closed: boolean): void {
    this.#open.delete(name);
    if (this.#others.has(name) || this.#others.size < MAX_TRACKED) this.#others.set(name, { size, closed });
  }
}

function lookNow(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(path);
  } catch {
    return undefined;
  }
}
