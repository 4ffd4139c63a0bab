import { StowlineError } from "../../base/errors.ts";
import { printable } from "../../base/text/text.ts";
import { decodeJoinToken, isFleetJoinToken, ownPeerFromJoinToken } from "../../peers/join_token.ts";
import { NOT_ENROLLING, siteNameOf } from "../../peers/own_peer.ts";
import { checkToken } from "../../peers/peer.ts";
import type { Command } from "../command.ts";
import { remark } from "../output.ts";

export const command: Command = {
  summary: "Give this agent new credentials, and keep its messages",
  args: ["TOKEN"],
  options: { bearer: { help: "TOKEN is a bare bearer token, not a join token" } },
  details: "TOKEN may be - for stdin. A running agent dials again at once.",
  example: "stowline join - < join-token.txt",
  async run(cli) {
    const token = await cli.secret(cli.args[0]!);
    const join = cli.flag("bearer") ? undefined : decodeJoinToken(token);
    if (!join) checkToken(token);
    await using services = await cli.services();
    if (services.config.role !== "agent") {
      throw new StowlineError("invalid_request", "This node is a hub. Run this on the agent.");
    }
    await services.self.update("join", cli.actor, (self) => ({
      ...self,
      ...join ? ownPeerFromJoinToken(join, self.id ?? siteNameOf(services.config)) : { token, ...NOT_ENROLLING },
    }));
    const { tunnel, path } = services.config;
    if (join && !tunnel.url?.includes(join.url)) {
      remark(`The token is for ${join.url}. The agent dials tunnel.url in ${path}.`);
    }
    const id = services.self.get().id ?? null;
    const outcome = join && isFleetJoinToken(join)
      ? "Saved the fleet token. The agent trades it when it next reaches the hub: see `stowline status`."
      : `Saved the new credentials${id ? ` of ${id}` : ""}.`;
    cli.print({ id }, printable(outcome));
  },
};
