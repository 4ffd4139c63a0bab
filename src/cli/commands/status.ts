import { readStatus } from "../../app/status.ts";
import { sleep } from "../../base/time/clock.ts";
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
      {
        // Opened each time, so that a watcher left running does not keep a restore or a rotation waiting.
        await using services = await cli.services();
        const status = await readStatus(services);
        cli.print(status, opening + statusText(status, clock.wallMs()));
      }
      if (stop) await sleep(clock, WATCH_EVERY_MS, stop);
    } while (stop && !stop.aborted);
  },
};
