import { StowlineError } from "../../base/errors.ts";
import { matchesName } from "../../base/text/names.ts";
import { NO_CONFIRM_ON_NATS } from "../../messages/outcomes/outcome.ts";
import { refusedMessages } from "../../messages/outcomes/refusals.ts";
import type { Command } from "../command.ts";
import { table } from "../output.ts";

const DEFAULT_LIMIT = 100;

/** `stowline outbox refusals`. */
export const refusals: Command = {
  summary: "List the messages that a far consumer or sink has refused, the latest first",
  options: {
    channel: { value: "NAME", help: "Only this channel" },
    to: { value: "PEER", help: "Only messages to this peer" },
    limit: { value: "N", help: `How many (default: ${DEFAULT_LIMIT})` },
  },
  details: "It knows only of messages that were sent with confirm.",
  example: "stowline outbox refusals --channel orders",
  async run(cli) {
    const limit = cli.integer("limit", 1) ?? DEFAULT_LIMIT;
    await using services = await cli.services();
    if (services.cluster) throw new StowlineError("invalid_request", NO_CONFIRM_ON_NATS);
    const found = Iterator.from(refusedMessages(services.local.store.db))
      .filter(({ peer, channel }) => matchesName(peer, cli.text("to")) && matchesName(channel, cli.text("channel")))
      .take(limit).toArray();
    const messages = await Promise.all(found.map(async ({ message_id, peer: to, channel }) => {
      const outcome_reason = (await services.outbox.find(message_id))?.outcome?.reason ?? null;
      return { message_id, to, channel, outcome_reason };
    }));
    const rows = messages.map(Object.values);
    cli.print({ messages }, rows.length > 0 ? table([["ID", "TO", "CHANNEL", "REASON"], ...rows]) : "No refusals.");
  },
};
