import { diagnose } from "../../operations/doctor/doctor.ts";
import { findConfig } from "../../config/load.ts";
import type { Command } from "../command.ts";
import { reportFindings } from "../findings.ts";

const DEFAULT_TIMEOUT_MS = 10_000;

export const command: Command = {
  summary: "Find the first thing that is wrong with this node or its link, and its remedy",
  options: {
    offline: { help: "Leave out the network, for a site that has no link" },
    timeout: { value: "DURATION", help: "For each step on the network (default: 10s)" },
  },
  details: "It walks config, key, database, free space, clock, DNS, proxy, TCP, TLS and login. " +
    "Then it fails on any fault that `stowline status` shows, such as a stuck lane or a failing integration. " +
    "It changes nothing, and does not disturb a running node. Run it as root or as the node's user, with the node's environment.",
  example: "stowline doctor -c /var/lib/stowline/stowline.toml",
  run(cli) {
    const options = {
      configPath: findConfig(cli.text("config"), cli.runtime.environment),
      offline: cli.flag("offline"),
      timeoutMs: cli.duration("timeout") ?? DEFAULT_TIMEOUT_MS,
    };
    return reportFindings(cli, diagnose(options, cli.runtime));
  },
};
