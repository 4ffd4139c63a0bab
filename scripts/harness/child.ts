import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { TaskError } from "../build/project.ts";
import { waitFor } from "./wait.ts";

const KEPT_CHARS = 16_384;
const STOP_TIMEOUT_MS = 30_000;

/** A process that a script has started. */
export class Child {
  /** The end of its stderr. */
  log = "";
  /** Its exit code or signal, once it has ended. */
  ending: number | string | undefined;
  readonly ended: Promise<void>;
  readonly process: ChildProcessWithoutNullStreams;

  constructor(readonly command: readonly string[], cwd: string, env: Record<string, string>) {
    this.process = spawn(command[0]!, command.slice(1), { cwd, env });
    this.process.stderr.setEncoding("utf8").on("data", (text: string) => {
      this.log = (this.log + text).slice(-KEPT_CHARS);
    });
    // Its end is reported through `ended`.
    this.process.stdin.on("error", () => {});
    this.ended = new Promise<number | string>((resolve) => {
      this.process.once("error", (error) => resolve(error.message));
      this.process.once("close", (code, signal) => resolve(signal ?? code!));
    }).then((ending) => void (this.ending = ending));
  }

  get pid(): number {
    return this.process.pid!;
  }

  failure(): TaskError {
    return new TaskError(`${this.command.join(" ").slice(0, 200)} ended with ${this.ending}:\n${this.log}`);
  }

  /** Its stdout, once it has succeeded. */
  async output(): Promise<string> {
    let text = "";
    this.process.stdout.setEncoding("utf8").on("data", (part: string) => text += part);
    await this.ended;
    if (this.ending !== 0) throw this.failure();
    return text;
  }

  untilLogged(words: string): Promise<void> {
    return waitFor(`${this.command[0]} logs "${words}"`, () => {
      if (this.ending !== undefined) throw this.failure();
      return this.log.includes(words);
    });
  }

  signal(name: "SIGKILL" | "SIGTERM" | "SIGSTOP" | "SIGCONT"): void {
    // Not `this.process.kill`, which under Deno sends only the first signal that it is given.
    try {
      if (this.ending === undefined && this.process.pid !== undefined) Deno.kill(this.pid, name);
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
  }

  kill(): Promise<void> {
    this.signal("SIGKILL");
    return this.ended;
  }

  /** Gracefully, if it does not take too long. */
  async stop(): Promise<void> {
    this.signal("SIGTERM");
    const timer = setTimeout(() => this.kill(), STOP_TIMEOUT_MS);
    await this.ended;
    clearTimeout(timer);
  }
}
