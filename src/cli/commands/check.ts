import { printable } from "../../base/text/text.ts";
import type { CheckReport, CheckResult } from "../../operations/check.ts";
import { checkLocked, repairByHand } from "../../operations/repair/repair.ts";
import { describeRebuild } from "../../operations/repair/report.ts";
import type { Command } from "../command.ts";
import { usageError } from "../invocation.ts";

export const command: Command = {
  summary: "Verify the database, the audit log, every sealed value and the spool",
  options: {
    repair: { help: "Mend what it finds, say what is lost, and clear the reports of damage" },
    force: { help: "With --repair: also start a broken audit chain anew" },
  },
  details:
    "It works beside a running node, and on a store that a node refuses. It exits with 1 if it finds a problem.\n" +
    "To rebuild a damaged store, --repair needs the node stopped. It keeps the damaged files in the data folder.",
  example: "stowline check",
  async run(cli) {
    if (!cli.flag("repair")) {
      if (cli.flag("force")) throw usageError("--force goes with --repair.");
      const report = await checkLocked(cli.config(), cli.runtime);
      cli.print({ ...report, repaired: [] }, describeReport(report).map(printable).join("\n"));
      return report.ok ? 0 : 1;
    }
    const { report, ...repair } = await repairByHand(cli.config(), cli.runtime, cli.actor, cli.flag("force"));
    const lines = [
      ...repair.cleared.map(({ time, text }) => `Cleared the report of ${time}: ${text}`),
      ...repair.repaired.filter((name) => name !== "reports").map((name) => `Repaired the ${name}.`),
      ...repair.rebuild ? describeRebuild(repair.rebuild) : [],
      ...describeReport(report),
    ];
    cli.print({ ...report, ...repair }, lines.map(printable).join("\n"));
    return report.ok ? 0 : 1;
  },
};

function describeReport({ checks, pending_migrations }: CheckReport): string[] {
  const pending = pending_migrations.join(", ");
  return [...checks.flatMap(describe), ...pending ? [`Not yet applied: ${pending}. See \`stowline migrate\`.`] : []];
}

function describe({ name, status, count, problems, advice }: CheckResult): string[] {
  const more = count > problems.length ? [`And ${count - problems.length} more.`] : [];
  const details = [...problems.flatMap((problem) => problem.split("\n")), ...more, ...advice ? [advice] : []];
  return [`${name.padEnd(12)}${status}`, ...details.map((line) => `  ${line}`)];
}
