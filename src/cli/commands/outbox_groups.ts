import { plural } from "../../base/text/text.ts";
import { groupSendJson } from "../../http/api/group_views.ts";
import { type GroupSends, groupSendsOf } from "../../messages/outbox/groups/group_send.ts";
import type { Command } from "../command.ts";
import type { Invocation } from "../invocation.ts";
import { table } from "../output.ts";

const DEFAULT_LIMIT = 20;

export const command: Command = {
  summary: "Show who has a message that was sent to a group, and who does not",
  args: ["[ID]"],
  options: {
    missing: { help: "Only the members that lack it or refused it; without ID, only the sends with such a member" },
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
  const messages = send.messages.filter((member) => !cli.flag("missing") || isMissing(member));
  const summary = `Delivered to ${send.delivered} of ${plural(send.members, "agent")} in the group ${send.group}.`;
  const outcomes = send.refused === undefined ? "" : ` Consumed at ${send.consumed}, refused at ${send.refused}.`;
  const hasOutcomes = messages.some(({ outcome }) => outcome);
  const head = ["TO", "STATUS", ...hasOutcomes ? ["OUTCOME"] : [], "ID", "REASON"];
  const rows = messages.map((
    { to, status, outcome, message_id, reason, outcome_reason },
  ) => [to, status, ...hasOutcomes ? [outcome] : [], message_id, outcome_reason ?? reason ?? ""]);
  const list = rows.length > 0 ? `\n\n${table([head, ...rows])}` : "";
  cli.print({ ...send, messages }, summary + outcomes + list);
}

async function listSends(cli: Invocation, sends: GroupSends): Promise<void> {
  const listed = [];
  for (const { id } of sends.latest(cli.integer("limit", 1) ?? DEFAULT_LIMIT, cli.text("group"))) {
    const { messages, ...send } = groupSendJson(await sends.state(id));
    if (!cli.flag("missing") || messages.some(isMissing)) listed.push({ message_id: id, ...send });
  }
  const hasOutcomes = listed.some(({ refused }) => refused !== undefined);
  const head = ["ID", "GROUP", "CHANNEL", "STORED", "DELIVERED", ...hasOutcomes ? ["CONSUMED", "REFUSED"] : []];
  const rows = listed.map(({ message_id, group, channel, created_at, delivered, members, consumed, refused }) =>
    [message_id, group, channel, created_at, `${delivered} of ${members}`, consumed, refused].slice(0, head.length)
  );
  cli.print({ sends: listed }, rows.length > 0 ? table([head, ...rows]) : "No such sends.");
}

function isMissing({ status, outcome }: { status: string; outcome?: string }): boolean {
  return status !== "acked" || outcome === "refused";
}
