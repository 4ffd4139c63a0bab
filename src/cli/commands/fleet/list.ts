import { sitesOf } from "../../../app/sites.ts";
import { readWithoutRoomUse } from "../../../app/status.ts";
import { groupMembers } from "../../../peers/groups.ts";
import type { Command } from "../../command.ts";
import { remark, say, sayJson } from "../../output.ts";
import { sitesText } from "../../site_text.ts";
import { hubServices } from "./hub_services.ts";

export const list: Command = {
  summary: "List the sites, those with problems first",
  options: {
    problems: { help: "Only sites that have a problem" },
    group: { value: "GROUP", help: "Only the sites of this group" },
  },
  example: "stowline fleet list --problems",
  async run(cli) {
    const group = cli.text("group");
    await using services = await hubServices(cli);
    const members = group !== undefined && new Set(groupMembers(services.peers, group).map(({ peer_id }) => peer_id));
    const reading = await readWithoutRoomUse(services);
    const agents = sitesOf(services, reading)
      .filter(({ name, problems }) =>
        (!members || members.has(name)) && (problems.length > 0 || !cli.flag("problems"))
      );
    if (cli.json) return sayJson({ agents });
    const none = cli.flag("problems") ? "No site has a problem." : "No sites.";
    say(agents.length > 0 ? sitesText(agents, cli.runtime.clock.wallMs()) : none);
    if (services.cluster) remark("A hub on NATS keeps no reports, so this shows only what the links tell.");
    else if (!reading.status.running) remark("The hub is not running, so no site is connected.");
  },
};
