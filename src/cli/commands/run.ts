import { systemRuntime } from "../../app/runtime.ts";
import { formatAddress } from "../../base/text/address.ts";
import { SelfRepair } from "../../operations/repair/self_repair.ts";
import type { Command } from "../command.ts";
import { sayJson } from "../output.ts";
import { stopSignal } from "../signals.ts";

export const command: Command = {
  summary: "Run the node until SIGTERM or SIGINT",
  details: "On its first start it makes the store, and enrols by tunnel.join_file or tunnel.join.\n" +
    "SIGHUP reloads the config and the files that it names, as a change to them does.",
  example: "stowline run -c /etc/stowline/stowline.toml",
  async run(cli) {
    const stop = stopSignal();
    let reload = (): void => {};
    Deno.addSignalListener("SIGHUP", () => reload());
    const config = cli.config();
    const runtime = systemRuntime(cli.json ? { ...config.log, format: "json" } : config.log);
    const selfRepair = new SelfRepair(config, runtime);
    do {
      await using node = await selfRepair.start();
      reload = node.reload;
      if (cli.json) {
        sayJson({
          role: config.role,
          api: node.apiUrl,
          tunnel: node.tunnelAddress && formatAddress(node.tunnelAddress),
        });
      }
      await selfRepair.whenNeeded(node, stop);
      reload = (): void => {};
      runtime.log.info(stop.aborted ? "shutting down" : "stopping to repair the store");
    } while (!stop.aborted);
    runtime.log.info("node stopped");
  },
};
