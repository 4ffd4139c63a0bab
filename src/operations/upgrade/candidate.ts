// A new release as a child process. It cannot be relied on for anything, so the old one judges it from outside.
import * as v from "valibot";
import { StowlineError } from "../../base/errors.ts";
import { writeAll } from "../../base/files/io.ts";
import { formatDuration } from "../../base/text/units.ts";
import { type Clock, sleep } from "../../base/time/clock.ts";
import { clip } from "../../sites/untrusted.ts";
import { INSTALLED_VARIABLE, installedExecutable, SHELL } from "./process.ts";
import { TRIAL_REPORT, TRIAL_VARIABLE, type TrialKind, type TrialReport } from "./trial_report.ts";

const LOOK_EVERY_MS = 100;
const MAX_SILENCE_MS = 30_000;
const STOP_WAIT_MS = 30_000;
const LAST_OUTPUT_WAIT_MS = 1000;
const KEPT_CHARACTERS = 4000;
const MAX_REPORT_CHARACTERS = 1_000_000;
const QUOTED_CHARACTERS = 400;

/** What a release has to do to pass. */
export interface TrialTerms {
  /** How long it has to start, and to connect if it must. */
  readonly timeoutMs: number;
  /** How long it then has to go on running. */
  readonly stayUpMs: number;
  readonly mustConnect: boolean;
}

/** One run of a release. Its waits throw an error that says what it did wrong, or the reason of `signal`. */
export class Candidate implements AsyncDisposable {
  readonly #child: Deno.ChildProcess;
  readonly #output: Promise<unknown>;
  #status: Deno.CommandStatus | undefined;
  #report: TrialReport | undefined;
  #reportedMs = 0;
  #unfinishedLine = "";
  #lastWords = "";

  constructor(
    file: string,
    args: readonly string[],
    private readonly clock: Clock,
    private readonly signal: AbortSignal,
    kind?: TrialKind,
  ) {
    // The runtime starts no program with a variable of the dynamic loader.
    const env = Object.fromEntries(Object.entries(Deno.env.toObject()).filter(([name]) => !/^(DY)?LD_/.test(name)));
    this.#child = new Deno.Command(SHELL, {
      args: [file, ...args],
      clearEnv: true,
      env: {
        ...env,
        NO_COLOR: "1",
        [INSTALLED_VARIABLE]: installedExecutable(),
        ...kind && { [TRIAL_VARIABLE]: kind },
      },
      stdin: "null",
      stdout: "piped",
      stderr: "piped",
      // Ctrl-C is for this process, which passes it on once.
      detached: true,
    }).spawn();
    void this.#child.status.then((status) => this.#status = status);
    this.#output = Promise.all([
      this.#read(this.#child.stdout, (text) => kind ? this.#onReports(text) : this.#onWords(text)),
      this.#read(this.#child.stderr, (text) => this.#onWords(text), kind === "serving"),
    ]);
  }

  /** Waits for a command to end well. */
  async untilSuccess(timeoutMs: number): Promise<void> {
    const deadlineMs = this.clock.monotonicMs() + timeoutMs;
    while (!this.#status) {
      if (this.clock.monotonicMs() > deadlineMs) throw late("end", timeoutMs);
      await this.#pause();
    }
    if (!this.#status.success) throw await this.#ended(this.#status);
  }

  /** Waits for a node to meet the terms, and returns its report. */
  async untilProven({ timeoutMs, stayUpMs, mustConnect }: TrialTerms): Promise<TrialReport> {
    const startedMs = this.clock.monotonicMs();
    let upMs: number | undefined;
    for (;; await this.#pause()) {
      if (this.#status) throw await this.#ended(this.#status);
      const report = this.#report;
      const nowMs = this.clock.monotonicMs();
      if (report && (report.connected || !mustConnect)) {
        upMs ??= this.#reportedMs;
        if (this.#reportedMs - upMs >= stayUpMs) return report;
      } else if (nowMs - startedMs > timeoutMs + (upMs === undefined ? 0 : stayUpMs)) {
        throw late(report ? "connect to the hub" : "start", timeoutMs, report?.error);
      }
      if (report && nowMs - this.#reportedMs > Math.min(timeoutMs, MAX_SILENCE_MS)) {
        throw new StowlineError("timeout", "It started, and then stopped answering.");
      }
    }
  }

  /** Asks it to stop, and waits a while for that. */
  async stop(): Promise<void> {
    this.#kill("SIGTERM");
    await this.#waitFor(this.#child.status, STOP_WAIT_MS);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#kill("SIGKILL");
    await this.#child.status;
    await this.#waitFor(this.#output, LAST_OUTPUT_WAIT_MS);
  }

  #kill(signal: Deno.Signal): void {
    try {
      this.#child.kill(signal);
    } catch {
      // It has ended already.
    }
  }

  async #pause(): Promise<void> {
    await sleep(this.clock, LOOK_EVERY_MS, this.signal);
    this.signal.throwIfAborted();
  }

  async #waitFor(event: Promise<unknown>, maxMs: number): Promise<void> {
    const happened = new AbortController();
    void event.then(() => happened.abort());
    await sleep(this.clock, maxMs, happened.signal);
  }

  async #read(stream: ReadableStream<Uint8Array>, onText: (text: string) => void, isLog = false): Promise<void> {
    const decoder = new TextDecoder();
    for await (const bytes of stream) {
      onText(decoder.decode(bytes, { stream: true }));
      // A log that nobody reads any more must not fail the trial.
      if (isLog) await Promise.try(() => writeAll(Deno.stderr, bytes)).catch(() => {});
    }
  }

  #onWords(text: string): void {
    this.#lastWords = (this.#lastWords + text).slice(-KEPT_CHARACTERS);
  }

  #onReports(text: string): void {
    const lines = (this.#unfinishedLine + text).split("\n");
    this.#unfinishedLine = lines.pop()!.slice(0, MAX_REPORT_CHARACTERS);
    for (const line of lines) {
      try {
        this.#report = v.parse(TRIAL_REPORT, JSON.parse(line));
        this.#reportedMs = this.clock.monotonicMs();
      } catch {
        // Whatever else it prints is no sign of life.
      }
    }
  }

  async #ended({ code, signal }: Deno.CommandStatus): Promise<Error> {
    // systemd stops every process of a unit at once, and this one may hear of it last.
    await this.#waitFor(this.#output, LAST_OUTPUT_WAIT_MS);
    await this.#pause();
    const lines = this.#lastWords.split("\n").map((line) => line.trim()).filter((line) => !/^(at |$)/.test(line));
    const said = lines.findLast((line) => /error|fail|^stowline:/i.test(line)) ?? lines.at(-1);
    const how = signal ? `It was ended by ${signal}.` : `It exited with code ${code}.`;
    return new StowlineError("unavailable", said ? `${how} It said: ${clip(said, QUOTED_CHARACTERS)}` : how);
  }
}

function late(what: string, timeoutMs: number, cause?: string | null): Error {
  const sentence = `It did not ${what} within ${formatDuration(timeoutMs)}, the site's remote.upgrade_timeout.`;
  return new StowlineError("timeout", cause ? `${sentence} ${cause}` : sentence);
}
