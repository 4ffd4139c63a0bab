import { plural } from "../../base/text/text.ts";
import { isoTime } from "../../base/text/units.ts";
import { clearGaps, type Gap, openGaps } from "../../messages/gaps/gap_list.ts";
import type { Group } from "../command.ts";
import { table } from "../output.ts";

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
        const gaps = openGaps(services.local.store.db.reader);
        const rows = gaps.map(({ box, peer, channel, first_sequence, last_sequence, found_at }) => [
          box === "inbox" ? "this node" : "the peer",
          peer,
          channel,
          `${first_sequence} to ${last_sequence}`,
          isoTime(found_at),
        ]);
        const header = ["MISSING ON", "PEER", "CHANNEL", "SEQUENCES", "FOUND"];
        cli.print({ gaps: gaps.map(gapJson) }, rows.length > 0 ? table([header, ...rows]) : "No gaps.");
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
        cli.print({ cleared: length }, `Cleared ${plural(length, "gap")}.`);
      },
    },
  },
};

function gapJson(gap: Gap): object {
  return { ...gap, found_at: isoTime(gap.found_at) };
}
