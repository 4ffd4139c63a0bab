import { quote } from "../../base/text/text.ts";
import { formatDuration, formatSize, parseSize } from "../../base/text/units.ts";
import type { ChannelPolicy, ChannelPosition, ChannelStore } from "../../channels/channel.ts";
import type { Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { remark, table } from "../output.ts";

const POLICY_OPTIONS = {
  ttl: { value: "DURATION", help: "For messages sent without their own; `none` takes it away" },
  "max-bytes": { value: "SIZE", help: "The most room that it may take in each box; `none` takes the limit away" },
  "drop-oldest": { help: "When the store is full, drop its oldest messages to take new ones" },
  "no-drop-oldest": { help: "When the store is full, refuse new messages (the default)" },
};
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
        return changeAndList(cli, (channels) => channels.add(cli.args[0]!, policy, cli.actor, place));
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
        return changeAndList(cli, (channels) => channels.update(cli.args[0]!, policy, cli.actor));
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

async function changeAndList(cli: Invocation, change: (channels: ChannelStore) => Promise<void> | void): Promise<void> {
  await using services = await cli.services();
  await change(services.channels);
  const channels = services.channels.list();
  const flaw = services.channels.verify();
  const rows = channels.map(({ name, ttl_ms, drop_oldest, max_bytes }) => [
    name,
    ttl_ms === null ? null : formatDuration(ttl_ms),
    drop_oldest ? "drop oldest" : "refuse",
    max_bytes === null ? null : formatSize(max_bytes),
  ]);
  cli.print(
    { channels },
    rows.length > 0 ? table([["NAME", "TTL", "WHEN FULL", "MAX BYTES"], ...rows]) : "No channels.",
  );
  if (flaw) remark(flaw);
}

function policyOf(cli: Invocation): Partial<ChannelPolicy> {
  const drop = cli.flag("drop-oldest");
  const keep = cli.flag("no-drop-oldest");
  if (drop && keep) throw usageError("Give --drop-oldest or --no-drop-oldest, not both.");
  return {
    ttl_ms: cli.text("ttl") === "none" ? null : cli.duration("ttl"),
    drop_oldest: drop || keep ? drop : undefined,
    max_bytes: maxBytesOf(cli.text("max-bytes")),
  };
}

function maxBytesOf(text: string | undefined): number | null | undefined {
  if (text === undefined) return undefined;
  const bytes = text === "none" ? 0 : parseSize(text);
  if (bytes === undefined) throw usageError(`--max-bytes takes a size such as 500MB, or none, and not ${quote(text)}.`);
  return bytes || null;
}

function placeOf(cli: Invocation): ChannelPosition | undefined {
  const [given, second] = (["first", "last", "before", "after"] as const).filter((name) => cli.flag(name));
  if (second) throw usageError(`Give --${given} or --${second}, not both.`);
  if (given === "before") return { before: cli.required(given) };
  return given === "after" ? { after: cli.required(given) } : given;
}
