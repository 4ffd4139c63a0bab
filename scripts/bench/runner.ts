import { join } from "node:path";
import * as esbuild from "esbuild";
import { messageOf } from "../../src/base/errors.ts";
import { ROOT, TaskError } from "../build/project.ts";
import type { Yard } from "../harness/yard.ts";
import { timeFsync } from "./fsync.ts";
import type { System } from "./load/driver.ts";
import { Profiler } from "./profiler.ts";
import type { Figures } from "./report/figures.ts";
import { makeTemplates } from "./rigs/stowline.ts";
import { median } from "./statistics.ts";
import type { Metrics, Setting, Trial } from "./trials/trial.ts";
import { type TrialName, TRIALS } from "./trials/trials.ts";

const RUN_TIMEOUT_MS = 240_000;
const LEAST_COUNT = 10;
/** NATS with a sync for each message gets this share of each count, or it would take minutes. */
const SYNCING_NATS_SHARE = 0.1;

export interface Plan {
  readonly trials: readonly TrialName[];
  readonly systems: readonly System[];
  readonly runs: number;
  readonly scale: number;
  readonly profile: boolean;
  readonly syncingNats?: string;
}

/** Gives the medians. A trial that fails is left out and reported, and the others go on. */
export async function runPlan(yard: Yard, plan: Plan): Promise<{ figures: Figures; failures: string[] }> {
  const shared = {
    generator: await bundleGenerator(yard.dir),
    profiler: plan.profile ? await Profiler.create(yard.inner().dir) : undefined,
    templates: plan.systems.includes("stowline") ? await makeTemplates(yard.inner()) : undefined,
    syncingNats: plan.syncingNats,
  };
  const samples = new Map<string, Metrics[]>();
  const failures = new Map<string, string>();
  const jobs = plan.trials.flatMap((name) => {
    const trial: Trial = TRIALS[name];
    const systems = trial.systems.filter((system) => plan.systems.includes(system));
    return systems.map((system) => ({ key: `${name}/${system}`, trial, system }));
  });
  const attempt = async ({ key, trial, system }: (typeof jobs)[number], run: number): Promise<void> => {
    if (failures.has(key) || (trial.longRunMs && run > 0)) return;
    const startMs = performance.now();
    try {
      const scale = plan.scale * (system === "nats_sync" ? SYNCING_NATS_SHARE : 1);
      const scaled = (count: number, least = LEAST_COUNT): number => Math.max(least, Math.round(count * scale));
      const metrics = await runOnce(yard, trial, { ...shared, system, scaled });
      samples.set(key, [...samples.get(key) ?? [], metrics]);
      const rate = metrics.per_s === undefined ? "" : `, ${metrics.per_s.toFixed(0)} a second`;
      console.error(`Run ${run + 1} of ${key}: ${((performance.now() - startMs) / 1000).toFixed(1)} s${rate}`);
      const profiled = system === "stowline" && !trial.inProcess && !trial.untimed;
      if (shared.profiler && profiled) console.error(`\n${await shared.profiler.report(key)}`);
    } catch (error) {
      if (yard.isClosed) throw error;
      failures.set(key, `${key} failed: ${messageOf(error)}`);
      console.error(failures.get(key));
    }
  };

  const runs = Array.from({ length: plan.runs }, (_, run) => run);
  // Every other round goes backwards, so that no system always follows the same one.
  for (const run of runs) {
    for (const job of run % 2 === 0 ? jobs : jobs.toReversed()) if (!job.trial.untimed) await attempt(job, run);
  }
  for (const trial of new Set(jobs.map((job) => job.trial).filter(({ untimed }) => untimed))) {
    await Promise.all(jobs.filter((job) => job.trial === trial).flatMap((job) => runs.map((run) => attempt(job, run))));
  }

  const complete = [...samples].filter(([key]) => !failures.has(key));
  return {
    figures: Object.fromEntries(complete.map(([key, all]) => [key, medians(all)])),
    failures: [...failures.values()],
  };
}

async function runOnce(outer: Yard, trial: Trial, setting: Omit<Setting, "yard">): Promise<Metrics> {
  await using yard = outer.inner();
  const { promise: tooLate, reject } = Promise.withResolvers<never>();
  const timeoutMs = trial.longRunMs ?? RUN_TIMEOUT_MS;
  const timer = setTimeout(() => reject(new TaskError(`It took over ${timeoutMs / 1000} s.`)), timeoutMs);
  yard.defer(() => clearTimeout(timer));
  const fsync_ms = timeFsync(yard.dir);
  return { ...await Promise.race([trial.run({ ...setting, yard }), tooLate]), fsync_ms };
}

/** The median of each metric, and of a rate also the slowest and the fastest run. */
export function medians(runs: readonly Metrics[]): Metrics {
  const summary: Metrics = { runs: runs.length };
  for (const name of Object.keys(runs[0]!)) {
    const values = runs.map((metrics) => metrics[name]!).map((value) =>
      Number.isInteger(value) ? value : Number(value.toPrecision(4))
    );
    // A loss in one run of three must not vanish in the median.
    summary[name] = name === "lost" ? Math.max(...values) : median(values);
    if (name !== "per_s") continue;
    summary.per_s_low = Math.min(...values);
    summary.per_s_high = Math.max(...values);
  }
  return summary;
}

async function bundleGenerator(dir: string): Promise<string> {
  const outfile = join(dir, "generator.cjs");
  const entryPoints = [join(ROOT, "scripts/bench/load/generator.ts")];
  await esbuild.build({ entryPoints, outfile, bundle: true, platform: "node", target: "node20", tsconfigRaw: {} });
  return outfile;
}
