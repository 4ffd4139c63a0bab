import { linkFigures } from "../health/link_status.ts";
import { TRANSPORT_LABELS, type TransportName } from "../peers/links.ts";
import { plural, printable } from "../base/text/text.ts";
import { formatDuration, formatSize, isoTime } from "../base/text/units.ts";
import { groupByKind, needsAttention, type Problem } from "../health/problem.ts";
import { largestUses } from "../health/room_problems.ts";
import type { AgentStatus, IntegrationStatus, Status } from "../health/status.ts";
import { type Cell, table } from "./output.ts";

const CHANNEL_HEADER = ["CHANNEL", "OUTBOX", "OLDEST OUT", "INBOX", "OLDEST IN", "DEAD LETTERS", "DROPPED"];
const CONSUMER_HEADER = ["CONSUMER", "CHANNEL", "WAITING", "OLDEST", "DEAD LETTERS"];
const FLEET_HEADER = [
  "AGENT",
  "STATE",
  "LAST CONTACT",
  "VERSION",
  "ITS BACKLOG",
  "WAITING HERE",
  "ITS DEAD LETTERS",
  "THIS MONTH",
];

/** A node's status for a person: what is wrong first, and then the numbers. */
export function statusText(status: Status, nowMs: number): string {
  const { outbox, inbox, storage, agents = [] } = status;
  const quota = storage.max_bytes > 0 ? ` of ${formatSize(storage.max_bytes)}` : "";
  const free = storage.free_bytes === null ? " in the database" : `, ${formatSize(storage.free_bytes)} free`;
  const name = status.id && status.id !== status.role ? `${status.role} ${status.id}` : status.role;
  const state = status.running ? "running" : "NOT RUNNING: start its service, or `stowline run`";
  const waiting = `${outbox.pending} pending, ${outbox.in_flight} in flight, ${outbox.retryable} retryable`;
  const overview = table([
    ["Node", `${name}, ${state}`],
    ["Tunnel", tunnelText(status, nowMs)],
    ...linkFigures(status.tunnel, nowMs),
    ["Outbox", `${waiting}, ${plural(outbox.dead_letter, "dead letter")}`],
    ["Inbox", `${inbox.ready} ready, ${inbox.leased} leased, ${plural(inbox.dead_letter, "dead letter")}`],
    ["Disk", `${formatSize(storage.used_bytes)} used${quota}${free}`],
    ...roomRows(storage),
    ["As of", `${isoTime(nowMs).slice(0, 19)}Z, by stowline ${status.version}`],
  ]);
  const age = (ageMs: number | null): Cell => ageMs === null ? null : formatDuration(ageMs);
  const channels = status.channels.map(({ channel, outbox, inbox }) => [
    channel,
    outbox.waiting,
    age(outbox.oldest_ms),
    inbox.waiting,
    age(inbox.oldest_ms),
    outbox.dead_letter + inbox.dead_letter,
    outbox.dropped,
  ]);
  const consumers = status.channels.flatMap(({ channel, consumers = [] }) =>
    consumers.map((
      { consumer, waiting, oldest_ms, dead_letter },
    ) => [consumer, channel, waiting, age(oldest_ms), dead_letter])
  );
  const fleet = agents.toSorted((a, b) => Number(a.connected) - Number(b.connected)).map((agent) =>
    agentRow(agent, nowMs)
  );
  return [
    groupByKind(status.problems).flatMap(problemLines).join("\n"),
    overview,
    channels.length > 0 &&
    table([CHANNEL_HEADER, ...channels]),
    consumers.length > 0 && table([CONSUMER_HEADER, ...consumers]),
    status.integrations.length > 0 && integrationTable(status.integrations),
    fleet.length > 0 && table([FLEET_HEADER, ...fleet]),
  ].filter(Boolean).join("\n\n");
}

/** One row for each integration, with its state and its counts. */
export function integrationTable(integrations: readonly IntegrationStatus[]): string {
  return table([
    ["INTEGRATION", "TYPE", "STATE", "MESSAGES", "LEFT OUT", "DECLARED IN"],
    ...integrations.map(({ name, type, state, messages, left_out, declared_in, hub }) => {
      const leftOut = Object.entries(left_out).map(([cause, count]) => `${count} ${cause}`).join(", ");
      const shown = state === "failing" ? "FAILING" : state;
      return [name, type, hub ? `${shown} on ${hub}` : shown, messages, leftOut || null, declared_in];
    }),
  ]);
}

/** Problems of one kind. A next step that several share stands once, after the last of them. */
function problemLines(problems: readonly Problem[]): string[] {
  return problems.flatMap((problem, index) => {
    const cause = `${needsAttention(problem) ? "Warning:" : "Note:   "} ${printable(problem.cause)}`;
    const isShared = problem.next_step === problems[index + 1]?.next_step;
    return isShared ? [cause] : [cause, `         ${printable(problem.next_step)}`];
  });
}

function tunnelText({ tunnel, agents }: Status, nowMs: number): string {
  if (agents) {
    return `${agents.filter((agent) => agent.connected).length} of ${plural(agents.length, "agent")} connected`;
  }
  const lasting = tunnel.since ? ` for ${timeSince(tunnel.since, nowMs)}` : "";
  if (tunnel.connected) return `connected to ${tunnel.address}${overText(tunnel.transport)}${lasting}`;
  return `DOWN${lasting}${tunnel.last_error ? `: ${tunnel.last_error}` : ""}`;
}

function overText(transport: TransportName | null | undefined): string {
  return transport ? ` over ${TRANSPORT_LABELS[transport]}` : "";
}

function agentRow(agent: AgentStatus, nowMs: number): Cell[] {
  const { peer_id, version, backlog, waiting, dead_letters } = agent;
  const month = formatSize(agent.bytes_sent_month + agent.bytes_received_month);
  return [peer_id, agentState(agent), contactText(agent, nowMs), version, backlog, waiting, dead_letters, month];
}

function agentState({ enabled, conflict, connected, last_bundle }: AgentStatus): string {
  if (!enabled) return "disabled";
  if (conflict) return "CONFLICT";
  if (last_bundle) return "by bundle";
  return connected ? "connected" : "OFFLINE";
}

function contactText({ connected, transport, last_contact, last_bundle }: AgentStatus, nowMs: number): string {
  if (connected) return `now${overText(transport)}`;
  const heardAt = last_bundle ?? last_contact;
  return heardAt ? `${timeSince(heardAt, nowMs)} ago` : "never";
}

function timeSince(time: string, nowMs: number): string {
  return formatDuration(Math.max(1000, nowMs - Date.parse(time)));
}

function roomRows({ by_kind, largest_lanes = [] }: Status["storage"]): Cell[][] {
  const lanes = largest_lanes.slice(0, 3)
    .map(({ box, peer, channel, bytes }) =>
      `${channel} ${box === "inbox" ? "from" : "to"} ${peer} (${formatSize(bytes)})`
    );
  return [
    ...by_kind ? [["Taken by", largestUses(by_kind)]] : [],
    ...lanes.length > 0 ? [["Largest lanes", lanes.join(", ")]] : [],
  ];
}
