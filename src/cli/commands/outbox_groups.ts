import { plural } from "../../base/text/text.ts";
import { isoTime } from "../../base/text/units.ts";
import { groupSendJson } from "../../http/api/group_views.ts";
import { deliveredCount, type GroupSends, groupSendsOf } from "../../messages/outbox/groups/group_send.ts";
import type { Command } from "../command.ts";
import type { Invocation } from "../invocation.ts";
import { table } from "../output.ts";

const DEFAULT_LIMIT = 20;

export const command: Command = {
  summary: "Show who has a message that was sent to a group, and who does not",
  args: ["[ID]"],
  options: {
    missing: { help: "Only the members that lack it; without ID, only the sends that a member lacks" },
    group: { value: "NAME", help: "Without ID: only sends to this group" },
    limit: { value: "N", help: `Without ID: how many of the latest sends to look at (default: ${DEFAULT_LIMIT})` },
  },
  details: "ID is the id of any member's message. Without it, the latest sends to groups are listed.",
  example: "stowline outbox groups --group wards --missing",
  async run(cli) {
    await using services = await cli.services();
    const sends = groupSendsOf(services.outbox);
    await (cli.args[0] === undefined ? listSends(cli, sends) : showSend(cli, sends, cli.args[0]));
  },
};

async function showSend(cli: Invocation, sends: GroupSends, id: string): Promise<void> {
  const send = groupSendJson(await sends.state(id));
  const messages = send.messages.filter(({ status }) => !cli.flag("missing") || status !== "acked");
  const summary = `Delivered to ${send.delivered} of ${plural(send.members, "agent")} in the group ${send.group}.`;
  const hasOutcomes = messages.some(({ outcome }) => outcome);
  const head = ["TO", "STATUS", ...hasOutcomes ? ["OUTCOME"] : [], "ID", "REASON"];
  const rows = messages.map((
    { to, status, outcome, message_id, reason, outcome_reason },
  ) => [to, status, ...hasOutcomes ? [outcome] : [], message_id, outcome_reason ?? reason ?? ""]);
  const list = rows.length > 0 ? `\n\n${table([head, ...rows])}` : "";
  cli.print({ ...send, messages }, summary + list);
}

async function listSends(cli: Invocation, sends: GroupSends): Promise<void> {
  const listed = [];
  for (const { id } of sends.latest(cli.integer("limit", 1) ?? DEFAULT_LIMIT, cli.text("group"))) {
    const send = await sends.state(id);
    const delivered = deliveredCount(send);
    const { group, channel, createdAt, members: { length: members } } = send;
    if (cli.flag("missing") && delivered === members) continue;
    listed.push({ message_id: id, group, channel, created_at: isoTime(createdAt), members, delivered });
  }
  const rows = listed.map((s) => [s.message_id, s.group, s.channel, s.created_at, `${s.delivered} of ${s.members}`]);
  const text = rows.length > 0 ? table([["ID", "GROUP", "CHANNEL", "STORED", "DELIVERED"], ...rows]) : "No such sends.";
  cli.print({ sends: listed }, text);
}
