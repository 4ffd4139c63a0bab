import { StoreError } from "../../base/errors.ts";
import type { Command } from "../command.ts";
import { openPayload } from "../message_input.ts";

export const command: Command = {
  summary: "Answer a request that `receive` has printed",
  args: ["RECEIPT", "[FILE|-]"],
  options: { "content-type": { value: "TYPE", help: "The reply's media type" } },
  details: "It sends the file, or stdin, to whoever asked, and removes the request from the inbox.",
  example: "stowline reply 17.5f0c7a1e93b28c41a7d00b2a answer.json",
  async run(cli) {
    const [receipt, path = "-"] = cli.args;
    await using services = await cli.services();
    const reply = { payload: openPayload(path), contentType: cli.text("content-type") ?? "" };
    if (!await services.requests.reply(receipt!, reply)) {
      throw new StoreError("not_found", "This receipt is no longer good: its request has expired, or was answered.");
    }
    cli.print({ settled: 1 }, "Replied.");
  },
};
