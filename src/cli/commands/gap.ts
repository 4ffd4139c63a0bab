import { clearGaps, openGaps } from "../../messages/gaps/gap_list.ts";
import type { Group } from "../command.ts";
import { printClearedGaps, printGaps } from "../gap_output.ts";

/** Shows and clears the messages that a restored node lacks. */
export const command: Group = {
  summary: "Show messages that a restored node had acknowledged and no longer has",
  commands: {
    list: {
      summary: "List the gaps that nobody has cleared",
      details: "A gap holds only its own channel's messages. Other channels may have sequences inside its range.",
      example: "stowline gap list",
      async run(cli) {
        await using services = await cli.services();
        printGaps(cli, openGaps(services.local.store.db.reader), "this node");
      },
    },
    clear: {
      summary: "Say that gaps have been dealt with, which takes them out of this node's status",
      options: {
        peer: { value: "NAME", help: "Only those with this peer" },
        channel: { value: "NAME", help: "Only those of this channel" },
      },
      example: "stowline gap clear --peer ward-3",
      async run(cli) {
        const only = { peer: cli.text("peer"), channel: cli.text("channel") };
        await using services = await cli.services();
        const { store, audit } = services.local;
        const { length } = await store.db.write((tx) => clearGaps(tx, audit, only, cli.actor));
        printClearedGaps(cli, length);
      },
    },
  },
};
