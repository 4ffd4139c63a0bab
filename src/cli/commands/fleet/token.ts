import { fleetTokensOf } from "../../../app/fleet_enrolment.ts";
import type { Services } from "../../../app/services.ts";
import { plural } from "../../../base/text/text.ts";
import { DAY_MS } from "../../../base/text/units.ts";
import { describeFleetToken } from "../../../peers/fleet_token.ts";
import { encodeJoinToken } from "../../../peers/join_token.ts";
import type { Command } from "../../command.ts";
import { type Invocation, usageError } from "../../invocation.ts";
import { table } from "../../output.ts";
import { hubServices } from "./hub_services.ts";

const DEFAULT = { uses: 100, days: 30 };
const OPTIONS = {
  group: { value: "A,B", help: "The groups that each site is put in" },
  uses: { value: "N", help: `How many sites may enrol by it (default: ${DEFAULT.uses})` },
  expires: { value: "DURATION", help: `How long it lasts (default: ${DEFAULT.days}d)` },
  "no-pin": { help: "Have the sites verify the hub against a CA, not pin its certificate" },
};

export const token: Command = {
  summary: "Make a join token for many sites, or list or revoke such tokens",
  args: ["[list|revoke]", "[ID]"],
  options: OPTIONS,
  details: "Without an argument it makes a token, and shows it once. Each site trades it for credentials of its own. " +
    "Revoking a token does not affect the sites that it has enrolled.",
  example: "stowline fleet token --group wards --uses 120 --expires 14d",
  async run(cli) {
    const act = actOf(cli);
    await using services = await hubServices(cli);
    await act(cli, services);
  },
};

function actOf(cli: Invocation): (cli: Invocation, services: Services) => Promise<void> | void {
  const [verb, id] = cli.args;
  if (verb === undefined) return make;
  const stray = Object.keys(OPTIONS).find((option) => cli.flag(option));
  if (stray) throw usageError(`--${stray} is only for making a token, which takes no argument.`);
  if (verb === "list" && id === undefined) return list;
  if (verb === "revoke" && id !== undefined) return revoke;
  throw usageError("Give no argument to make a token, or `list`, or `revoke ID`.");
}

async function make(cli: Invocation, services: Services): Promise<void> {
  const terms = {
    groups: cli.list("group") ?? [],
    maxUses: cli.integer("uses", 1) ?? DEFAULT.uses,
    lifeMs: cli.duration("expires") ?? DEFAULT.days * DAY_MS,
  };
  const tokens = fleetTokensOf(services);
  // First, so that no token is saved which then cannot be shown.
  const { url, fingerprint } = await services.enrolment.hub();
  const [made, fleet_token] = await tokens.create(terms, cli.actor);
  const join_token = encodeJoinToken({ url, fingerprint: cli.flag("no-pin") ? null : fingerprint, fleet_token });
  const shown = describeFleetToken(made, made.createdAt);
  cli.print(
    { ...shown, join_token },
    `Fleet token ${shown.id} enrols up to ${plural(shown.max_uses, "site")}, until ${shown.expires_at}. It is shown ` +
      `only now. On each site, save it in the file that tunnel.join_file names.\n\n${join_token}`,
  );
}

function list(cli: Invocation, services: Services): void {
  const nowMs = services.runtime.clock.wallMs();
  const tokens = fleetTokensOf(services).list().map((each) => describeFleetToken(each, nowMs));
  const rows = tokens.map((t) => [t.id, t.state, `${t.uses} of ${t.max_uses}`, t.expires_at, t.groups.join()]);
  cli.print(
    { tokens },
    rows.length > 0 ? table([["ID", "STATE", "USED", "EXPIRES", "GROUPS"], ...rows]) : "No fleet tokens.",
  );
}

async function revoke(cli: Invocation, services: Services): Promise<void> {
  const revoked = await fleetTokensOf(services).revoke(cli.args[1]!, cli.actor);
  cli.print(
    describeFleetToken(revoked, services.runtime.clock.wallMs()),
    `Revoked fleet token ${revoked.id}. It has enrolled ${plural(revoked.uses, "site")}, whose credentials still work.`,
  );
}
