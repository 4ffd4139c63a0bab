// Runs the seeded simulation: simulate [--seeds COUNT] [--from FIRST] [--jobs THREADS] [--keep-going] | --seed ONE
import { parseArgs } from "node:util";
import { runTask, TaskError } from "./build/project.ts";
import { Tally } from "./simulation/tally.ts";
import type { SeedResult } from "./simulation/worker.ts";

const OPTIONS = {
  seed: { type: "string" },
  seeds: { type: "string", default: "1000" },
  from: { type: "string", default: "1" },
  jobs: { type: "string", default: String(navigator.hardwareConcurrency) },
  "keep-going": { type: "boolean", default: false },
} as const;

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: OPTIONS });
  const tally = new Tally();
  if (values.seed !== undefined) {
    // On this thread, so that a failure comes with its stack and a debugger can stop in it.
    await (await import("./simulation/scenario.ts")).simulate(wholeNumber(values.seed), tally);
    console.log("The seed kept every promise.");
  } else {
    const count = wholeNumber(values.seeds);
    const startedMs = performance.now();
    const failed = await runSeeds(
      wholeNumber(values.from),
      count,
      wholeNumber(values.jobs),
      values["keep-going"],
      tally,
    );
    if (failed > 0) throw new TaskError(`Seeds that failed: ${failed}.`);
    const perSecond = 1000 * count / (performance.now() - startedMs);
    console.log(`${count} seeds kept every promise, at ${perSecond.toFixed(1)} a second.`);
  }
  console.table(tally.counts);
});

function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,14}$/.test(text)) return Number(text);
  throw new TaskError("--seed, --seeds, --from and --jobs take whole numbers from 1.");
}

/** Shares the seeds among threads, prints each failure as it comes, and returns how many there were. */
async function runSeeds(first: number, count: number, jobs: number, keepGoing: boolean, tally: Tally): Promise<number> {
  let next = first;
  let failed = 0;
  const work = async (): Promise<void> => {
    const worker = new Worker(new URL("./simulation/worker.ts", import.meta.url), { type: "module" });
    while (next < first + count && (keepGoing || failed === 0)) {
      const answer = new Promise<SeedResult>((resolve) => worker.onmessage = ({ data }) => resolve(data));
      worker.postMessage(next++);
      const { counts, failure } = await answer;
      tally.add(counts);
      if (failure === undefined) continue;
      console.error(failure);
      failed++;
    }
    worker.terminate();
  };
  await Promise.all(Array.from({ length: Math.min(jobs, count) }, work));
  return failed;
}
