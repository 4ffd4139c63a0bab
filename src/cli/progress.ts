import { utf8 } from "../base/bytes/bytes.ts";
import { writeAll } from "../base/files/io.ts";
import type { Invocation } from "./invocation.ts";
import { remark } from "./output.ts";

const TERMINAL_EVERY_MS = 100;
const LOG_EVERY_MS = 2000;
const CLEAR_LINE = "\r\x1b[K";

/** How far a long command is, on stderr: one changing line on a terminal, and a line now and then anywhere else. */
export class ProgressLine implements Disposable {
  readonly #inPlace: boolean;
  #dueMs: number;
  /** The last report that was shown had not reached its total. */
  #isShort = false;

  constructor(private readonly cli: Invocation) {
    this.#inPlace = !cli.json && Deno.stderr.isTerminal();
    this.#dueMs = cli.json ? cli.runtime.clock.monotonicMs() + LOG_EVERY_MS : 0;
  }

  /** Reports progress, unless the last report was too recent. One where `done` reaches `total` is never too early. */
  show(progress: Record<string, number>, forPeople: string): void {
    const nowMs = this.cli.runtime.clock.monotonicMs();
    const isEnd = progress.done !== undefined && progress.done === progress.total;
    if (nowMs < this.#dueMs && !(isEnd && this.#isShort)) return;
    this.#isShort = !isEnd;
    this.#dueMs = nowMs + (this.#inPlace ? TERMINAL_EVERY_MS : LOG_EVERY_MS);
    if (this.#inPlace) writeAll(Deno.stderr, utf8(CLEAR_LINE + forPeople));
    else remark(this.cli.json ? JSON.stringify({ progress }) : forPeople);
  }

  [Symbol.dispose](): void {
    if (this.#inPlace) writeAll(Deno.stderr, utf8(CLEAR_LINE));
  }
}
