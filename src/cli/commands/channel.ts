import { StowlineError } from "../../base/errors.ts";
import { whyNotInCluster } from "../../channels/cluster_policy.ts";
import type { ChannelPosition, ChannelStore } from "../../channels/channel.ts";
import { CHANNEL_KEYS, type ChannelPolicy, differingKeys } from "../../channels/channel_keys.ts";
import { POLICY_OPTIONS, policyOf } from "../channel_options.ts";
import type { Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { remark, table } from "../output.ts";

const PLACE_OPTIONS = {
  first: { help: "Make it the most urgent" },
  last: { help: "Make it the least urgent" },
  before: { value: "NAME", help: "Put it just ahead of that channel" },
  after: { value: "NAME", help: "Put it just behind that channel" },
};

export const command: Group = {
  summary: "Order the channels, and set their policies",
  commands: {
    list: {
      summary: "List the channels, the most urgent first",
      example: "stowline channel list",
      run: (cli) => changeAndList(cli, () => {}),
    },
    add: {
      summary: "Add a channel, by default as the least urgent",
      args: ["NAME"],
      options: { ...PLACE_OPTIONS, ...POLICY_OPTIONS },
      example: "stowline channel add alarms --first",
      run(cli) {
        const policy = policyOf(cli);
        const place = placeOf(cli);
        return changeAndList(cli, (channels) => channels.add(cli.args[0]!, policy, cli.actor, place), policy);
      },
    },
    update: {
      summary: "Change a channel's time to live, its room, or what it does when it is full",
      args: ["NAME"],
      options: POLICY_OPTIONS,
      example: "stowline channel update readings --ttl 7d --drop-oldest",
      run(cli) {
        const policy = policyOf(cli);
        if (Object.values(policy).every((value) => value === undefined)) throw usageError("Say what to change.");
        return changeAndList(cli, (channels) => channels.update(cli.args[0]!, policy, cli.actor), policy);
      },
    },
    move: {
      summary: "Change a channel's place in the order in which a backlog drains",
      args: ["NAME"],
      options: PLACE_OPTIONS,
      example: "stowline channel move alarms --before readings",
      run(cli) {
        const place = placeOf(cli);
        if (!place) throw usageError("Say where: --first, --last, --before NAME or --after NAME.");
        return changeAndList(cli, (channels) => channels.move(cli.args[0]!, place, cli.actor));
      },
    },
    remove: {
      summary: "Forget a channel's place and policy; its messages stay, and leave last",
      args: ["NAME"],
      example: "stowline channel remove readings",
      run: (cli) => changeAndList(cli, (channels) => channels.remove(cli.args[0]!, cli.actor)),
    },
    repair: {
      summary: "Link a broken list again, keeping as much of the order as can be read",
      example: "stowline channel repair",
      run: (cli) => changeAndList(cli, (channels) => channels.repair(cli.actor)),
    },
  },
};

async function changeAndList(
  cli: Invocation,
  change: (channels: ChannelStore) => Promise<void> | void,
  policy: Partial<ChannelPolicy> = {},
): Promise<void> {
  await using services = await cli.services();
  const refusal = services.cluster && whyNotInCluster(policy);
  if (refusal) throw new StowlineError("invalid_request", refusal.text);
  await change(services.channels);
  const channels = services.channels.list();
  const flaw = services.channels.verify();
  const inUse = new Set(channels.flatMap((channel) => differingKeys(channel)));
  const keys = CHANNEL_KEYS.filter((key) => !key.isRare || inUse.has(key));
  const heading = ["NAME", ...keys.map(({ heading }) => heading), "DECLARED IN"];
  const rows = channels.map((channel) => [
    channel.name,
    ...keys.map(({ field, kind }) => kind.show(channel[field])),
    channel.declared_in,
  ]);
  cli.print({ channels }, rows.length > 0 ? table([heading, ...rows]) : "No channels.");
  if (flaw) remark(flaw);
}

function placeOf(cli: Invocation): ChannelPosition | undefined {
  const [given, second] = (["first", "last", "before", "after"] as const).filter((name) => cli.flag(name));
  if (second) throw usageError(`Give --${given} or --${second}, not both.`);
  if (given === "before") return { before: cli.required(given) };
  return given === "after" ? { after: cli.required(given) } : given;
}
