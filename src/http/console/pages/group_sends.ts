import { html } from "hono/html";
import {
  deliveredCount,
  groupSendsOf,
  type GroupSendState,
  type MemberState,
  outcomeCounts,
} from "../../../messages/outbox/groups/group_send.ts";
import type { ConsoleDeps } from "../deps.ts";
import { counted, type Html, link, number, shorten, time } from "../format.ts";
import { anchor, badge, card, empty, facts, paged, table } from "../parts.ts";
import type { ConsoleApp } from "../request.ts";
import { statusBadge } from "./boxes.ts";
import { outcomeBadge } from "./outcome_views.ts";

const LISTED_SENDS = 20;

/** Adds the list of the latest sends to groups, and the page that shows who has one. */
export function addGroupSends(app: ConsoleApp, { outbox }: ConsoleDeps): void {
  app.get("/outbox/groups", async ({ var: { request } }) => {
    const sends = groupSendsOf(outbox);
    const latest = await Promise.all(sends.latest(LISTED_SENDS).map(({ id }) => sends.state(id)));
    const body = latest.length === 0
      ? empty("None yet", "A message that is sent to a group shows here.")
      : table(latest, [
        { label: "Group", kind: "lead", cell: ({ id, group }) => anchor(link("/outbox/group", { id }), group) },
        { label: "Channel", cell: ({ channel }) => channel },
        { label: "Stored", cell: ({ createdAt }) => time(createdAt) },
        { label: "Delivered", cell: progressBadge },
      ]);
    return request.page({
      title: "Sent to groups",
      section: "Outbox",
      intro: "The latest messages that were stored for every agent of a group.",
      body: card(undefined, body),
    });
  });

  app.get("/outbox/group", async ({ var: { request } }) => {
    const send = await groupSendsOf(outbox).state(request.query.get("id") ?? "");
    const missingFirst = send.members.toSorted((a, b) => Number(a.status === "acked") - Number(b.status === "acked"));
    const pageLink = (page: number): string => link("/outbox/group", { id: send.id, page });
    const [rows, pages] = paged(missingFirst, request.query.get("page"), pageLink);
    const agents = table(rows, [
      { label: "Agent", kind: "lead", cell: agentLink },
      { label: "Status", cell: ({ status }) => status === "gone" ? badge("quiet", "Gone") : statusBadge(status) },
      rows.some(({ outcome }) => outcome) &&
      { label: "Outcome", cell: ({ outcome }) => outcome && outcomeBadge(outcome) },
      { label: "Reason", kind: "wide", cell: ({ outcome, reason }) => shorten(outcome?.reason ?? reason ?? "", 200) },
    ]);
    const details = facts([
      ["Delivered", progressBadge(send)],
      ["Channel", send.channel],
      ["Stored", time(send.createdAt)],
      ["Message id", html`<code>${send.id}</code>`],
    ]);
    return request.page({
      title: `To the group ${send.group}`,
      section: "Outbox",
      intro: `One message for ${counted(send.members.length, "agent")}. Those that lack it are listed first.`,
      body: [card("Details", details), card("Agents", [agents, pages])],
    });
  });
}

function agentLink({ to, id, status }: MemberState): Html | string {
  return status === "gone" ? to : anchor(link("/outbox/message", { id }), to);
}

function progressBadge(send: GroupSendState): Html {
  const { refused = 0 } = outcomeCounts(send) ?? {};
  const delivered = deliveredCount(send);
  const hasFailed = send.members.some(({ status }) => status === "dead_letter");
  const unfinished = hasFailed ? "bad" : "warn";
  const progress = `${number(delivered)} of ${number(send.members.length)}`;
  if (refused > 0) return badge("bad", `${progress}, ${number(refused)} refused`);
  return badge(delivered === send.members.length ? "good" : unfinished, progress);
}
