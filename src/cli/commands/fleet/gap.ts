import { SITE_GAPS } from "../../../app/gap_acts.ts";
import { BOUNDED_COUNT } from "../../../sites/untrusted.ts";
import type { Group } from "../../command.ts";
import { printClearedGaps, printGaps } from "../../gap_output.ts";
import { askerOf, TIMEOUT } from "./asking.ts";
import { hubServices } from "./hub_services.ts";

export const gap: Group = {
  summary: "Show and clear the gaps that a restore has left at a site",
  commands: {
    list: {
      summary: "List a site's gaps",
      args: ["NAME"],
      options: { timeout: TIMEOUT },
      details: 'The site has to allow "messages".',
      example: "stowline fleet gap list ward-3",
      async run(cli) {
        await using services = await hubServices(cli);
        printGaps(cli, await askerOf(cli, services)({ act: "gap.list", result: SITE_GAPS }), "the site");
      },
    },
    clear: {
      summary: "Say that a site's gaps have been dealt with, which takes them out of its status",
      args: ["NAME"],
      options: { channel: { value: "NAME", help: "Only those of this channel" }, timeout: TIMEOUT },
      details: 'The site has to allow "messages". `stowline gap clear` clears the hub\'s own end.',
      example: "stowline fleet gap clear ward-3",
      async run(cli) {
        const args = { channel: cli.text("channel") };
        await using services = await hubServices(cli);
        const question = { act: "gap.clear", args, detail: args.channel, result: BOUNDED_COUNT };
        printClearedGaps(cli, await askerOf(cli, services)(question));
      },
    },
  },
};
