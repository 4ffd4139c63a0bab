import { collect } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { receiverOf } from "../../messages/outbox/addressing.ts";
import { DEFAULT_TIMEOUT_MS, requestError } from "../../messages/requests/request.ts";
import { isServed } from "../../store/examine.ts";
import type { Command } from "../command.ts";
import { openPayload, splitPair } from "../message_input.ts";
import { remark, sayBytes, sayJson } from "../output.ts";
import { stopSignal } from "../signals.ts";

export const command: Command = {
  summary: "Send a file, or stdin, as a request, and print the reply",
  args: ["[FILE|-]"],
  options: {
    type: { value: "TYPE", help: "What kind of request it is (required)" },
    channel: { value: "NAME", help: `Its channel (default: ${DEFAULT_CHANNEL})` },
    to: { value: "AGENT", help: "On a hub: the agent to ask" },
    timeout: { value: "DURATION", help: "How long to wait; the request then expires (default: 30s)" },
    meta: { value: "KEY=VALUE", help: "Metadata; may be repeated" },
    "content-type": { value: "TYPE", help: "The payload's media type" },
    "correlation-id": { value: "ID", help: "Passed on to the consumer" },
  },
  details: "The reply goes to stdout exactly as it is. Without a reply, the command says why, and exits with 1.",
  example: "stowline ask --type patient.query --channel queries --timeout 5s query.json",
  async run(cli) {
    const [path = "-"] = cli.args;
    const channel = cli.text("channel") ?? DEFAULT_CHANNEL;
    const timeoutMs = cli.duration("timeout") ?? DEFAULT_TIMEOUT_MS;
    const heading = {
      type: cli.required("type"),
      correlationId: cli.text("correlation-id") ?? "",
      contentType: cli.text("content-type") ?? "",
      metadata: Object.fromEntries(cli.all("meta").map(splitPair)),
    };
    await using services = await cli.services();
    const peer = receiverOf(services.config.role, services.peers, cli.text("to"), channel);
    const request = { peer, channel, heading, timeoutMs, payload: openPayload(path) };
    if (!isServed(services.local.store)) remark("This node is not running. Start it, or no reply can come.");
    const signal = stopSignal();
    const result = await services.requests.ask("cli", request, signal).catch((error) => {
      throw signal.aborted ? new StowlineError("unavailable", "The wait was interrupted.") : error;
    });
    if (result.kind !== "reply") throw requestError(result);
    using reply = result;
    if (!cli.json) return await sayBytes(reply.chunks);
    const payload_base64 = (await collect(reply.chunks)).toBase64();
    sayJson({ message_id: reply.id, content_type: reply.contentType, size: reply.size, payload_base64 });
  },
};
