import { sitesOf } from "../../../app/sites.ts";
import { readWithoutRoomUse } from "../../../app/status.ts";
import { noSuchSite } from "../../../sites/site.ts";
import type { Command } from "../../command.ts";
import { siteText } from "../../site_text.ts";
import { hubServices } from "./hub_services.ts";

export const show: Command = {
  summary: "Show a site's last report: its problems, backlog and integrations",
  args: ["NAME"],
  example: "stowline fleet show ward-3",
  async run(cli) {
    const name = cli.args[0]!;
    await using services = await hubServices(cli);
    const site = sitesOf(services, await readWithoutRoomUse(services)).find((each) => each.name === name);
    if (!site) throw noSuchSite(name);
    cli.print(site, siteText(site, cli.runtime.clock.wallMs()));
  },
};
