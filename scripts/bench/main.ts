// Measures the built executable beside Mosquitto and NATS. docs/reference/performance.md describes the method.
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { ROOT, runTask, TaskError } from "../build/project.ts";
import { refuse, wholeNumber } from "../harness/options.ts";
import { Yard } from "../harness/yard.ts";
import { SYSTEMS } from "./load/driver.ts";
import { reader } from "./report/figures.ts";
import { canSync, describeMachine, machineText } from "./report/machine.ts";
import { loadSaved, writePage, writeReadme } from "./report/page.ts";
import { ROWS, trialsOf } from "./report/rows.ts";
import { detailTables, targetTable } from "./report/tables.ts";
import { runPlan } from "./runner.ts";
import { TRIALS } from "./trials/trials.ts";

const DOCS = join(ROOT, "docs/reference");
const HELP = `Usage: npm run bench -- [options]

Measures Stowline beside a Mosquitto bridge and a NATS leaf node, on loopback. A missed target is shown, and is no error.

  --only ROW,…    Only these rows
  --systems S,…   Only these of ${SYSTEMS.join(", ")}
  --nats-sync P   The path of a nats-server 2.10 or later for nats_sync, if the installed one is older
  --runs N        The runs behind each median: 3 by default
  --scale F       Multiplies every count: 0.1 is a tenth
  --profile       Profiles Stowline's nodes, and prints their self time by function after each run
  --write         Updates docs/reference/performance.md, its chart, its figures and the README's table, for the rows that ran
  --json          Prints the figures and the targets as JSON

Rows:
${Object.entries(ROWS).map(([name, { title }]) => `  ${name.padEnd(17)}${title}`).join("\n")}

Example: npm run bench -- --only mixed,outage --systems stowline --runs 1 --scale 0.5 --profile`;

function choose<T extends string>(flag: string, text: string | undefined, known: readonly T[]): T[] {
  const names = text?.split(",").map((name) => name.trim()) ?? known;
  const unknown = names.find((name) => !known.includes(name as T));
  if (unknown !== undefined) refuse(`--${flag} knows no "${unknown}". Choose from ${known.join(", ")}.`);
  return known.filter((name) => names.includes(name));
}

await runTask(async () => {
  const [text, flag] = [{ type: "string" }, { type: "boolean" }] as const;
  const { values } = parseArgs({
    args: Deno.args,
    options: {
      only: text,
      systems: text,
      "nats-sync": text,
      runs: text,
      scale: text,
      profile: flag,
      write: flag,
      json: flag,
      help: flag,
    },
  });
  if (values.help) return console.log(HELP);
  const names = choose("only", values.only, Object.keys(ROWS));
  const rows = names.map((name) => ROWS[name]!);
  const trials = [...new Set(rows.flatMap(trialsOf))];
  let systems = choose("systems", values.systems, SYSTEMS)
    .filter((system) => trials.some((trial) => TRIALS[trial].systems.includes(system)));
  if (systems.length === 0) refuse("None of these rows is measured on these systems.");
  const runs = wholeNumber("runs", values.runs ?? "3", 1, 25);
  const scale = Number(values.scale ?? 1);
  if (!(scale > 0 && scale <= 10)) refuse("--scale takes a number above 0, up to 10.");
  const profile = values.profile ?? false;
  if (values.write && (runs < 3 || scale !== 1 || profile)) {
    refuse("--write records only full-size figures: at least 3 runs, and neither --scale nor --profile.");
  }

  await using yard = Yard.open("bench");
  const syncingNats = values["nats-sync"] === undefined ? "nats-server" : resolve(values["nats-sync"]);
  if (systems.includes("nats_sync") && !await canSync(yard, syncingNats)) {
    const problem = `${syncingNats} has no sync_interval. Give the path of version 2.10 or later with --nats-sync.`;
    if (values["nats-sync"] !== undefined || values.systems !== undefined) throw new TaskError(problem);
    console.error(`NATS with fsync is not run: ${problem}`);
    systems = systems.filter((system) => system !== "nats_sync");
  }
  const machine = await describeMachine(yard, systems, syncingNats);
  if (machine.fileSystem === "tmpfs") {
    const problem =
      "The temporary folder is in memory, where an fsync costs nothing. Set TMPDIR to a folder on a disk.";
    if (values.write) throw new TaskError(problem);
    console.error(problem);
  }
  const isPartial = values.only !== undefined || values.systems !== undefined;
  const earlier = values.write && isPartial ? await loadSaved(DOCS, machine) : undefined;

  const { figures, failures } = await runPlan(yard, { trials, systems, runs, scale, profile, syncingNats });
  if (values.json) {
    const targets = Object.fromEntries(names.map((name) => [name, ROWS[name]!.targets(reader(figures))]));
    console.log(JSON.stringify({ machine, scale, figures, targets, failures }));
  } else {
    const caveat = scale === 1 ? [] : [`Every count was multiplied by ${scale}, so the verdicts are only a guide.`];
    console.log(
      [machineText(machine), detailTables(rows, figures), targetTable(rows, figures), ...caveat].join("\n\n"),
    );
  }
  if (values.write) await writeReadme(join(ROOT, "README.md"), await writePage(DOCS, { machine, figures }, earlier));
  if (failures.length > 0) throw new TaskError(failures.join("\n"));
});
// The hub rows reserve ports for as long as the process lives, which would keep it alive.
Deno.exit();
