import { readStatus } from "../../app/status.ts";
import { pathsOf } from "../../app/store.ts";
import { sleep } from "../../base/time/clock.ts";
import { printable } from "../../base/text/text.ts";
import { damageProblems } from "../../health/damage_problems.ts";
import { problemText } from "../../health/problem.ts";
import { DamageError, DamageLog } from "../../store/damage_log.ts";
import { isRunning } from "../../store/examine.ts";
import type { Invocation } from "../invocation.ts";
import type { Command } from "../command.ts";
import { statusText } from "../status_text.ts";
import { stopSignal } from "../signals.ts";

const WATCH_EVERY_MS = 1000;
const CLEAR_SCREEN = "\x1b[H\x1b[2J";

export const command: Command = {
  summary: "Show the link, the backlog and what needs attention",
  options: { watch: { short: "w", help: "Show it again every second" } },
  example: "stowline status --watch",
  async run(cli) {
    const { clock } = cli.runtime;
    const stop = cli.flag("watch") ? stopSignal() : undefined;
    const separator = Deno.stdout.isTerminal() ? CLEAR_SCREEN : "\n";
    const opening = stop ? separator : "";
    do {
      try {
        // Opened each time, so that a watcher left running does not keep a restore or a rotation waiting.
        await using services = await cli.services();
        const status = await readStatus(services);
        cli.print(status, opening + statusText(status, clock.wallMs()));
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        printDamage(cli, error, opening);
        if (!stop) return 1;
      }
      if (stop) await sleep(clock, WATCH_EVERY_MS, stop);
    } while (stop && !stop.aborted);
  },
};

/** All that can be said of a node whose database does not open. */
function printDamage(cli: Invocation, error: DamageError, opening: string): void {
  const config = cli.config();
  const paths = pathsOf(config);
  const damage = new DamageLog(paths, cli.runtime.clock, cli.runtime.log);
  damage.report(error);
  const problems = damageProblems(damage.notes());
  const warnings = problems.map(problemText);
  const status = { role: config.role, running: isRunning(paths), problems, warnings };
  cli.print(status, opening + warnings.map(printable).join("\n"));
}
