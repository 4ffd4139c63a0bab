// Kills real nodes and cuts their link under load, then reconciles what was accepted against what was received.
import { parseArgs } from "node:util";
import { TRANSPORTS } from "../src/peers/links.ts";
import { runTask } from "./build/project.ts";
import { describe, failuresOf } from "./chaos/report.ts";
import { runChaos } from "./chaos/run.ts";
import { FAULT_KINDS } from "./chaos/schedule.ts";
import { refuse, wholeNumber } from "./harness/options.ts";
import { Yard } from "./harness/yard.ts";

const HELP = `Usage: npm run chaos -- [--faults N] [--seed N] [--transport NAME] [--json]

Runs a hub and an agent under load in both directions, kills them and cuts their link, and checks that no accepted
message is lost, repeated, altered or out of order.

  --faults N        How many faults: 200 by default, and at least ${FAULT_KINDS.length}, one of each kind
  --seed N          Repeats a run's faults and messages, though not the machine's timing. Random by default
  --transport NAME  The agent's tunnel.transport: auto, which is the default, grpc or websocket
  --json            Prints the counts as JSON

Example: npm run chaos -- --faults 20 --seed 7`;

await runTask(async () => {
  const { values } = parseArgs({
    args: Deno.args,
    options: {
      faults: { type: "string", default: "200" },
      seed: { type: "string", default: String(Math.floor(Math.random() * 1e9)) },
      transport: { type: "string", default: "auto" },
      json: { type: "boolean" },
      help: { type: "boolean" },
    },
  });
  if (values.help) return console.log(HELP);
  const count = wholeNumber("faults", values.faults, FAULT_KINDS.length, 5000);
  const seed = wholeNumber("seed", values.seed, 0, Number.MAX_SAFE_INTEGER);
  const transport = (["auto", ...TRANSPORTS] as const).find((name) => name === values.transport) ??
    refuse("--transport takes auto, grpc or websocket.");
  console.error(`Seed ${seed}, ${count} faults, transport ${transport}`);

  await using yard = Yard.open("chaos");
  const outcome = await runChaos(yard, { seed, count, transport }, console.error);
  const failures = failuresOf(outcome);
  console.log(values.json ? JSON.stringify({ ...outcome, failures }) : describe(outcome));
  if (failures.length === 0) return;
  const again = `npm run chaos -- --faults ${count} --seed ${seed} --transport ${transport}`;
  console.error(`${failures.join("\n")}\nFailed. To repeat it: ${again}`);
  Deno.exitCode = 1;
});
