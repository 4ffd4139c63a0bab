import { readStatus } from "../../../app/status.ts";
import type { Command } from "../../command.ts";
import { table } from "../../output.ts";
import { hubServices } from "./hub_services.ts";

export const list: Command = {
  summary: "List the sites, with their problems",
  example: "stowline fleet list",
  async run(cli) {
    await using services = await hubServices(cli);
    const status = await readStatus(services);
    const agents = status.agents!.map(({ peer_id: name, connected, version }) => {
      return { name, connected, version, problems: status.problems.filter(({ about }) => about.peer === name) };
    });
    const rows = agents.map((it) => [it.name, it.connected ? "connected" : "OFFLINE", it.version, it.problems.length]);
    cli.print({ agents }, table([["SITE", "STATE", "VERSION", "PROBLEMS"], ...rows]));
  },
};
