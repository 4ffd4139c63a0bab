// Runs the seeded simulation: simulate [--seeds COUNT] [--from FIRST] | --seed ONE
import { parseArgs } from "node:util";
import { messageOf } from "../src/base/errors.ts";
import { runTask, TaskError } from "./build/project.ts";
import { simulate } from "./simulation/scenario.ts";
import { Tally } from "./simulation/tally.ts";

await runTask(async () => {
  const options = {
    seed: { type: "string" },
    seeds: { type: "string", default: "1000" },
    from: { type: "string", default: "1" },
  } as const;
  const { values } = parseArgs({ args: Deno.args, options });
  const [first, count] = values.seed === undefined
    ? [Number(values.from), Number(values.seeds)]
    : [Number(values.seed), 1];
  if (!Number.isSafeInteger(first) || !Number.isSafeInteger(count) || count < 1) {
    throw new TaskError("--seed, --seeds and --from take whole numbers.");
  }
  const tally = new Tally();
  for (let seed = first; seed < first + count; seed++) {
    await simulate(seed, tally).catch((error) => {
      throw count === 1 ? error : new TaskError(messageOf(error));
    });
  }
  console.log(`${count} seeds kept every promise.`);
  console.table(tally.counts);
});
