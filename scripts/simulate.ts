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

const PROGRESS_EVERY = 250;

await runTask(async () => {
  const { values } = parseArgs({ args: Deno.args, options: OPTIONS });
  const tally = new Tally();
  if (values.seed !== undefined) {
    // On this thread, so that a failure comes with its stack and a debugger can stop in it.
    const { Simulation } = await import("./simulation/simulation.ts");
    using simulation = new Simulation();
    await simulation.play(wholeNumber(values.seed), tally);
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
  let played = 0;
  let failed = 0;
  const work = async (): Promise<void> => {
    const worker = new Worker(new URL("./simulation/worker.ts", import.meta.url), { type: "module" });
    const ask = (seed: number | null): Promise<SeedResult> =>
      new Promise((resolve) => {
        worker.onmessage = ({ data }) => resolve(data);
        worker.postMessage(seed);
      });
    while (next < first + count && (keepGoing || failed === 0)) {
      const { counts, failure } = await ask(next++);
      tally.add(counts);
      played++;
      if (failure !== undefined) {
        console.error(failure);
        failed++;
      }
      if (played % PROGRESS_EVERY === 0) console.log(`${played} of ${count} seeds played, ${failed} failed.`);
    }
    await ask(null);
    worker.terminate();
  };
  await Promise.all(Array.from({ length: Math.min(jobs, count) }, work));
  return failed;
}
