import { WORKER_SOURCE } from "./connection.ts";

/** Another thread with a connection of its own, for what would hold up the event loop. */
export class SqliteWorker implements AsyncDisposable {
  readonly #worker = new Worker(`data:text/javascript,${encodeURIComponent(WORKER_SOURCE)}`, { type: "module" });
  #hasEnded = false;
  #answer: (problem: string | undefined) => void = () => {};

  constructor() {
    this.#worker.onmessage = ({ data }: MessageEvent<string | null>) => this.#answer(data ?? undefined);
    this.#worker.onerror = (event) => {
      // Otherwise it would end the whole process.
      event.preventDefault();
      this.#hasEnded = true;
      this.#answer(event.message);
    };
  }

  /** Runs one of the steps of `WORKER_SOURCE`. Resolves with what went wrong, if anything did. */
  step(name: "open" | "begin" | "copy" | "ask" | "close", argument?: string): Promise<string | undefined> {
    return new Promise((resolve) => {
      this.#answer = resolve;
      this.#worker.postMessage([name, argument]);
    });
  }

  /** Stops waiting for the step that is running. */
  abandon(): void {
    this.#hasEnded = true;
    this.#answer(undefined);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#hasEnded) await this.step("close");
    this.#worker.terminate();
  }
}

/** Like `firstFinding`, on another thread. A query that fails is a finding too. */
export async function firstFindingInWorker(
  database: string,
  queries: readonly string[],
  signal: AbortSignal,
): Promise<string | undefined> {
  await using undo = new AsyncDisposableStack();
  const worker = undo.use(new SqliteWorker());
  const abandon = (): void => worker.abandon();
  signal.addEventListener("abort", abandon);
  undo.defer(() => signal.removeEventListener("abort", abandon));
  const problem = await worker.step("open", database);
  if (problem) throw new Error(problem);
  for (const query of queries) {
    const finding = signal.aborted ? undefined : await worker.step("ask", query);
    if (finding) return finding;
  }
  return undefined;
}
