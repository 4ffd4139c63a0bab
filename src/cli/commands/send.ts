import { basename } from "node:path";
import { receiptJson } from "../../http/api/views.ts";
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { addressOf } from "../../messages/outbox/addressing.ts";
import type { Command } from "../command.ts";
import { openPayload, splitPair } from "../message_input.ts";

export const command: Command = {
  summary: "Put a file, or stdin, in the outbox",
  args: ["[FILE|-]"],
  options: {
    type: { value: "TYPE", help: "What kind of message it is (required)" },
    channel: { value: "NAME", help: `Its channel (default: ${DEFAULT_CHANNEL})` },
    to: { value: "AGENT", help: "On a hub: the agent that should get it" },
    "to-group": { value: "GROUP", help: "On a hub: the group whose agents should each get it" },
    ttl: { value: "DURATION", help: "Make it a dead letter if it is not delivered by then" },
    confirm: { help: "Learn whether the far consumer takes it; `outbox show ID` then has the outcome" },
    meta: { value: "KEY=VALUE", help: "Metadata; may be repeated" },
    "with-name": { help: "Add the file's name as the metadata `filename`" },
    "content-type": { value: "TYPE", help: "The payload's media type" },
    "correlation-id": { value: "ID", help: "Passed on to the consumer" },
    "idempotency-key": { value: "KEY", help: "Store it once, however often this is run" },
  },
  details: "It prints the message's id once the message is on disk. The node need not be running. For a group, it " +
    "prints the id of the first member's message, which `stowline outbox groups` takes.",
  example: "stowline send --type lab.result --channel lab result.hl7",
  async run(cli) {
    const [path = "-"] = cli.args;
    const named = cli.flag("with-name") && path !== "-" ? [["filename", basename(path)]] : [];
    const heading = {
      type: cli.required("type"),
      correlationId: cli.text("correlation-id") ?? "",
      contentType: cli.text("content-type") ?? "",
      metadata: Object.fromEntries([...named, ...cli.all("meta").map(splitPair)]),
    };
    const message = {
      channel: cli.text("channel") ?? DEFAULT_CHANNEL,
      heading,
      ttlMs: cli.duration("ttl"),
      confirm: cli.flag("confirm"),
      idempotencyKey: cli.text("idempotency-key"),
    };
    await using services = await cli.services();
    const receivers = { to: cli.text("to"), toGroup: cli.text("to-group") };
    const address = addressOf(services.config.role, services.peers, receivers, message.channel);
    // Every local user of the command line shares one space of idempotency keys.
    const [receipt] = await services.outbox.send("cli", [{ ...message, ...address, payload: openPayload(path) }]);
    cli.print(receiptJson(receipt!), receipt!.id);
  },
};
