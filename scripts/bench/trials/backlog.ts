import { median } from "../statistics.ts";
import { usageOf } from "../usage.ts";
import { withBacklog } from "./compared.ts";
import type { Trial } from "./trial.ts";

const STATUS_CALLS = 200;
const STARTS = 3;

/** An agent takes in a backlog, restarts on it, and drains the same number of messages whatever its size. */
export function backlog(fullCount: number): Trial {
  return {
    systems: ["stowline"],
    async run(setting) {
      const [count, drained] = [setting.scaled(fullCount), setting.scaled(100_000)];
      const pair = await withBacklog(setting, count);
      const fillPeakMb = usageOf(pair.edge).peakMb;

      const startsMs: number[] = [];
      while (startsMs.length < STARTS) {
        await pair.edge.stop();
        startsMs.push(await timeOf(() => pair.startEdge()));
      }
      const { port, token } = pair.rig.edge.endpoint;
      const statusesMs: number[] = [];
      const status = async (): Promise<void> => {
        const response = await fetch(`http://127.0.0.1:${port}/v1/status`, {
          headers: { authorization: `Bearer ${token}` },
        });
        const { outbox } = await response.json() as { outbox: { pending: number } };
        if (outbox.pending !== count) throw new Error(`The backlog is ${outbox.pending} messages, not ${count}.`);
      };
      while (statusesMs.length < STATUS_CALLS) statusesMs.push(await timeOf(status));

      await pair.endOutage(() => pair.load.call("awaitArrival", pair.held));
      const drainMs = await pair.load.call("timeDrain", pair.held + drained);
      return {
        messages: count,
        peak_mb: Math.max(fillPeakMb, usageOf(pair.edge).peakMb),
        start_ms: median(startsMs),
        status_ms: median(statusesMs),
        per_s: drained / drainMs * 1000,
      };
    },
  };
}

async function timeOf(work: () => Promise<void>): Promise<number> {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}
