import { LOG_LEVELS, textLine } from "../../../base/log.ts";
import { RECENT_ENTRIES } from "../../../base/recent_log.ts";
import { printable, quote } from "../../../base/text/text.ts";
import { LOG_ENTRIES } from "../../../fleet/logs_act.ts";
import type { Command } from "../../command.ts";
import { usageError } from "../../invocation.ts";
import { askerOf, TIMEOUT } from "./asking.ts";
import { hubServices } from "./hub_services.ts";

const DEFAULT_LINES = 100;

export const logs: Command = {
  summary: "Show the end of a site's log",
  args: ["NAME"],
  options: {
    lines: { short: "n", value: "N", help: `How many entries (default: ${DEFAULT_LINES})` },
    level: { value: "LEVEL", help: `Only from this level up: ${LOG_LEVELS.join(", ")}` },
    timeout: TIMEOUT,
  },
  details: `The site has to allow "logs". It remembers the last ${RECENT_ENTRIES} entries since its start.`,
  example: "stowline fleet logs ward-3 --level warn",
  async run(cli) {
    const args = {
      lines: cli.integer("lines", 1) ?? DEFAULT_LINES,
      level: cli.text("level")?.toLowerCase() ?? "debug",
    };
    if (!LOG_LEVELS.some((level) => level === args.level)) {
      throw usageError(`--level takes one of ${LOG_LEVELS.join(", ")}, not ${quote(args.level)}.`);
    }
    await using services = await hubServices(cli);
    const entries = await askerOf(cli, services)({ act: "logs", args, result: LOG_ENTRIES });
    const lines = entries.map(({ time, level, message, fields }) => printable(textLine(time, level, message, fields)));
    cli.print({ entries }, lines.join("\n") || "The site has logged nothing of that level since its start.");
  },
};
