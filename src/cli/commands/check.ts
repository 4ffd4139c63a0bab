import { type CheckResult, checkStore, repairStore } from "../../operations/check.ts";
import { pathsOf } from "../../app/store.ts";
import { printable } from "../../base/text/text.ts";
import { lockStore, requireStore } from "../../store/open.ts";
import type { Command } from "../command.ts";

export const command: Command = {
  summary: "Verify the database, the audit log, every sealed value and the spool",
  options: { repair: { help: "Correct the counters and the list of channels; no message is changed" } },
  details: "It works beside a running node, and on a store that a node refuses. It exits with 1 if it finds a problem.",
  example: "stowline check",
  async run(cli) {
    const [config, { runtime }] = [cli.config(), cli];
    const paths = pathsOf(config);
    using _lock = await lockStore({ paths, access: "command", clock: runtime.clock });
    requireStore(paths);
    const found = await checkStore(config, runtime);
    const repaired = cli.flag("repair") ? await repairStore(config, runtime, found, cli.actor) : [];
    const report = repaired.length > 0 ? await checkStore(config, runtime) : found;
    const pending = report.pending_migrations.join(", ");
    const lines = [
      ...repaired.map((name) => `Repaired the ${name}.`),
      ...report.checks.flatMap(describe),
      ...pending ? [`Not yet applied: ${pending}. See \`stowline migrate\`.`] : [],
    ];
    cli.print({ ...report, repaired }, lines.map(printable).join("\n"));
    return report.ok ? 0 : 1;
  },
};

function describe({ name, status, count, problems, advice }: CheckResult): string[] {
  const more = count > problems.length ? [`And ${count - problems.length} more.`] : [];
  const details = [...problems.flatMap((problem) => problem.split("\n")), ...more, ...advice ? [advice] : []];
  return [`${name.padEnd(12)}${status}`, ...details.map((line) => `  ${line}`)];
}
