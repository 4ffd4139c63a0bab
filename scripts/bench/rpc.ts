// Calls into a worker process: one JSON line each way. It runs under Node and Deno alike.
import process from "node:process";
import { createInterface } from "node:readline";
import type { Child } from "../harness/child.ts";

type Calls<T> = { [Name in keyof T]: (argument: never) => unknown };
type Answer = { result?: unknown; error?: string };

/** The worker's side. It ends with its stdin, and so with the script that started it. */
export async function serve<T extends Calls<T>>(calls: T): Promise<void> {
  const answer = async (line: string): Promise<Answer> => {
    const [name, argument] = JSON.parse(line) as [keyof T, never];
    try {
      return { result: await calls[name](argument) };
    } catch (error) {
      return { error: error instanceof Error ? error.stack : String(error) };
    }
  };
  for await (const line of createInterface({ input: process.stdin })) {
    void answer(line).then((reply) => process.stdout.write(`${JSON.stringify(reply)}\n`));
  }
  process.exit(0);
}

/** The script's side. One call at a time. */
export class Worker<T extends Calls<T>> {
  readonly #lines: AsyncIterator<string>;

  constructor(private readonly child: Child) {
    this.#lines = createInterface({ input: child.process.stdout })[Symbol.asyncIterator]();
  }

  async call<Name extends keyof T>(
    name: Name,
    ...argument: Parameters<T[Name]>
  ): Promise<Awaited<ReturnType<T[Name]>>> {
    this.child.process.stdin.write(`${JSON.stringify([name, ...argument])}\n`);
    const line = await this.#lines.next();
    if (line.done) throw await this.child.ended.then(() => this.child.failure());
    const { result, error } = JSON.parse(line.value) as Answer;
    if (error !== undefined) throw new Error(`${String(name)} failed in the worker: ${error}`);
    return result as Awaited<ReturnType<T[Name]>>;
  }
}
