import { systemRuntime } from "../../app/runtime.ts";
import { formatAddress } from "../../base/text/address.ts";
import { makeFirstKey } from "../../operations/first_key.ts";
import { SelfRepair } from "../../operations/repair/self_repair.ts";
import { SelfUpgrade } from "../../operations/upgrade/self_upgrade.ts";
import { TRIAL_VARIABLE } from "../../operations/upgrade/trial_report.ts";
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
    const runtime = { ...systemRuntime(cli.json ? { ...config.log, format: "json" } : config.log), stop };
    const trial = runtime.environment(TRIAL_VARIABLE);
    if (trial) {
      const { runOnTrial } = await import("../../operations/upgrade/on_trial.ts");
      return await runOnTrial(trial === "serving" ? trial : "rehearsal", config, runtime, stop);
    }
    makeFirstKey(config, runtime);
    const selfRepair = new SelfRepair(config, runtime);
    const selfUpgrade = new SelfUpgrade(config, runtime);
    do {
      await selfUpgrade.beforeStart(stop);
      if (stop.aborted) break;
      await using node = await selfRepair.start().catch((error) => {
        if (stop.aborted && error === stop.reason) return undefined;
        throw error;
      });
      if (!node) break;
      await using releases = await selfUpgrade.takeReleases(node);
      reload = node.reload;
      if (cli.json) {
        sayJson({
          role: config.role,
          api: node.apiUrl,
          tunnel: node.tunnelAddress && formatAddress(node.tunnelAddress),
        });
      }
      await selfRepair.whenNeeded(node, AbortSignal.any([stop, releases.trialDue]));
      reload = (): void => {};
      const pause = releases.trialDue.aborted ? "stopping for a new release" : "stopping to repair the store";
      runtime.log.info(stop.aborted ? "shutting down" : pause);
    } while (!stop.aborted);
    runtime.log.info("node stopped");
  },
};
