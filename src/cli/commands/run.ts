import { startNode } from "../../app/node.ts";
import { systemRuntime } from "../../app/runtime.ts";
import { formatAddress } from "../../base/text/address.ts";
import type { Command } from "../command.ts";
import { sayJson } from "../output.ts";
import { stopSignal, whenAborted } from "../signals.ts";

export const command: Command = {
  summary: "Run the node until SIGTERM or SIGINT",
  details: "SIGHUP reloads [[peers]] and the certificates, as a change to their files does.",
  example: "stowline run -c /etc/stowline/stowline.toml",
  async run(cli) {
    const stop = stopSignal();
    let reload = (): void => {};
    Deno.addSignalListener("SIGHUP", () => reload());
    const config = cli.config();
    const runtime = systemRuntime(cli.json ? { ...config.log, format: "json" } : config.log);
    {
      await using node = await startNode(config, runtime);
      reload = node.reload;
      if (cli.json) {
        sayJson({
          role: config.role,
          api: node.apiUrl,
          tunnel: node.tunnelAddress && formatAddress(node.tunnelAddress),
        });
      }
      await whenAborted(stop);
      reload = (): void => {};
      runtime.log.info("shutting down");
    }
    runtime.log.info("node stopped");
  },
};
