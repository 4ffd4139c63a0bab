import { resolve } from "node:path";
import { readConfigForSites } from "../../../operations/fleet_config/apply.ts";
import type { Command } from "../../command.ts";
import { CHANGE_OPTIONS, changeConfig, requiredTarget } from "./config_change.ts";
import { hubServices } from "./hub_services.ts";

export const apply: Command = {
  summary: "Set the channels and integrations of a site or a group",
  args: ["FILE"],
  options: CHANGE_OPTIONS,
  details: "FILE holds [[channels]] and [[integrations]]. It replaces what was last applied to that site or group. " +
    "A site that is offline gets it later.",
  example: "stowline fleet apply wards.toml --group wards",
  async run(cli) {
    const text = readConfigForSites(resolve(cli.args[0]!));
    await using services = await hubServices(cli);
    return await changeConfig(cli, services, { target: requiredTarget(cli, services), text, verb: "apply" });
  },
};
