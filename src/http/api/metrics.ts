import { totalOf } from "../../messages/mailbox.ts";
import type { KeptCount } from "../../messages/history/history.ts";
import type { InboxLane } from "../../messages/inbox/inbox.ts";
import type { OutboxLane } from "../../messages/outbox/outbox.ts";
import { linkMetrics } from "./link_metrics.ts";
import { counter, gauge, type Histogram, type MetricSample } from "./prometheus.ts";
import { countProblems, groupByKind } from "../../health/problem.ts";
import type { NodeReading } from "../../health/read_status.ts";
import { type AgentStatus, type IntegrationStatus, type LinkStatus, oldestIn } from "../../health/status.ts";
import type { LaneRefusals } from "../../messages/outcomes/refusals.ts";
import type { Requests } from "../../messages/requests/request.ts";

/** Everything that one scrape reports. */
export interface Readings extends NodeReading {
  readonly history: readonly KeptCount[];
  readonly refusals: readonly LaneRefusals[];
  readonly requests: Requests["counts"];
  readonly commitSeconds: Histogram;
  readonly startedAtMs: number;
  readonly residentBytes: number;
}

/** The body of `/metrics`. Lanes are summed by channel, so that a fleet does not multiply the series. */
export function formatMetrics(readings: Readings): string {
  const { status } = readings;
  return [
    ...nodeMetrics(readings),
    ...outboxMetrics(readings.lanes.outbox),
    ...inboxMetrics(readings.lanes.inbox),
    gauge(
      "stowline_history_messages",
      "Messages in the history, by the box that they passed through.",
      readings.history.map(({ channel, box, messages }) => [{ channel, box }, messages]),
    ),
    ...answerMetrics(readings),
    ...agentMetrics(status.agents ?? []),
    ...status.agents
      ? linkMetrics("stowline_agent", status.agents.map((agent) => [{ agent: agent.peer_id }, agent]))
      : linkMetrics("stowline_tunnel", [[{}, status.tunnel]]),
    gauge(
      "stowline_integration_state",
      "1 for the state that an integration is in, and 0 for the others.",
      status.integrations.flatMap(({ name, type, state: current }) =>
        ["running", "failing", "disabled", "stopped"].map((state): MetricSample => [
          { integration: name, type, state },
          state === current,
        ])
      ),
    ),
    counter(
      "stowline_integration_messages_total",
      "Messages that an integration took in or handed on.",
      status.integrations.map(({ name, type, messages }) => [{ integration: name, type }, messages]),
    ),
    counter(
      "stowline_integration_left_out_total",
      "Input that an integration dropped or turned away, by cause.",
      status.integrations.flatMap(leftOutSamples),
    ),
  ].join("");
}

/** An integration that has left nothing out has one series with no cause, so that a sum gives 0. */
function leftOutSamples({ name: integration, type, left_out }: IntegrationStatus): MetricSample[] {
  const causes = Object.entries(left_out);
  if (causes.length === 0) return [[{ integration, type }, 0]];
  return causes.map(([cause, count]) => [{ integration, type, cause }, count]);
}

function nodeMetrics({ status, commitSeconds, startedAtMs, residentBytes }: Readings): string[] {
  const { role, id, version, tunnel, storage, problems, warnings } = status;
  const one = (name: string, help: string, value: MetricSample[1]): string => gauge(name, help, [[{}, value]]);
  return [
    gauge("stowline_info", "The node's role, name and version.", [[{ role, id: id ?? "", version }, 1]]),
    one("stowline_warnings", "Warnings that `stowline status` shows.", warnings.length),
    gauge(
      "stowline_problems",
      "Problems that `stowline status` shows, by kind; absent while there is none.",
      groupByKind(problems).map((
        group,
      ) => [{ kind: group[0]!.kind, severity: group[0]!.severity }, countProblems(group)]),
    ),
    one("stowline_tunnel_connected", "1 if the tunnel is up; on a hub, if any agent's is.", tunnel.connected),
    gauge(
      "stowline_tunnel_transport",
      "What carries this agent's tunnel; absent while it is down.",
      transportSamples(tunnel, {}),
    ),
    one(
      "stowline_tunnel_certificate_expiry_timestamp_seconds",
      "When the hub's certificate expires, as this agent last saw it.",
      unixSeconds(tunnel.certificate_expires_at),
    ),
    one("stowline_storage_used_bytes", "The database, its WAL and the spool.", storage.used_bytes),
    one("stowline_storage_spool_bytes", "The spool, which holds large messages.", storage.spool_bytes),
    one("stowline_storage_history_bytes", "The history, roughly.", storage.by_kind?.history ?? null),
    one("stowline_storage_max_bytes", "storage.max_bytes, if it is set.", storage.max_bytes || null),
    one("stowline_storage_free_bytes", "Free space on the store's file system.", storage.free_bytes),
    commitSeconds.format("stowline_commit_duration_seconds", "The time of a commit, with its fsync."),
    one("process_start_time_seconds", "When the node started.", startedAtMs / 1000),
    one("process_resident_memory_bytes", "The process's resident memory.", residentBytes),
  ];
}

function outboxMetrics(all: readonly OutboxLane[]): string[] {
  const each = byChannel(all);
  const sum = (field: "retries" | "dropped"): MetricSample[] =>
    each((lanes) => lanes.reduce((total, lane) => total + lane[field], 0));
  const waiting = (["pending", "in_flight", "retryable"] as const).flatMap((status) =>
    each((lanes) => totalOf(lanes, status), { status })
  );
  return [
    gauge("stowline_outbox_messages", "Messages that wait to be delivered.", waiting),
    gauge("stowline_outbox_oldest_age_seconds", "The age of the oldest that waits, or 0.", each(oldestSeconds)),
    gauge("stowline_outbox_dead_letters", "Outgoing dead letters.", each((lanes) => totalOf(lanes, "dead_letter"))),
    counter("stowline_outbox_delivered_total", "Messages acknowledged.", each((lanes) => totalOf(lanes, "acked"))),
    counter("stowline_outbox_retries_total", "Deliveries that had to be tried again.", sum("retries")),
    counter("stowline_outbox_dropped_total", "Messages dropped by their channel's limit.", sum("dropped")),
  ];
}

function inboxMetrics(all: readonly InboxLane[]): string[] {
  const each = byChannel(all);
  const waiting = (["ready", "leased"] as const).flatMap((status) =>
    each((lanes) => totalOf(lanes, status), { status })
  );
  // A lane with consumers is listed once for each, and has received its messages once.
  const once = new Map(all.map(({ peer, channel, received }) => [`${peer}/${channel}`, { channel, received }]));
  const received = byChannel([...once.values()])((lanes) => lanes.reduce((total, lane) => total + lane.received, 0));
  return [
    gauge("stowline_inbox_messages", "Messages that wait for a consumer's acknowledgement.", waiting),
    gauge("stowline_inbox_oldest_age_seconds", "The age of the oldest that waits, or 0.", each(oldestSeconds)),
    gauge("stowline_inbox_dead_letters", "Incoming dead letters.", each((lanes) => totalOf(lanes, "dead_letter"))),
    counter("stowline_inbox_received_total", "Messages taken into the inbox.", received),
  ];
}

function answerMetrics({ refusals, requests }: Readings): string[] {
  const refused = byChannel(refusals)((lanes) => lanes.reduce((total, { count }) => total + count, 0));
  const ended = Object.entries(requests).map(([result, count]): MetricSample => [{ result }, count]);
  return [
    gauge("stowline_outbox_refused", "Messages that the far side refused within a week; absent if none.", refused),
    counter("stowline_requests_total", "Requests that this node asked, by how they ended.", ended),
  ];
}

function transportSamples({ connected, transport }: Partial<LinkStatus>, labels: MetricSample[0]): MetricSample[] {
  return connected && transport ? [[{ ...labels, transport }, 1]] : [];
}

function agentMetrics(agents: readonly AgentStatus[]): string[] {
  const each = (name: string, help: string, value: (agent: AgentStatus) => MetricSample[1]): string =>
    gauge(name, help, agents.map((agent) => [{ agent: agent.peer_id }, value(agent)]));
  const versions = agents.map(({ peer_id, version }): MetricSample => [{ agent: peer_id, version: version ?? "" }, 1]);
  return [
    gauge("stowline_agent_info", "The version that an agent last reported.", versions),
    each("stowline_agent_enabled", "1 unless the agent is disabled.", (agent) => agent.enabled),
    each("stowline_agent_connected", "1 if the agent's tunnel is up.", (agent) => agent.connected),
    gauge(
      "stowline_agent_transport",
      "What carries the agent's tunnel; absent while it is down.",
      agents.flatMap((agent) => transportSamples(agent, { agent: agent.peer_id })),
    ),
    each(
      "stowline_agent_last_contact_timestamp_seconds",
      "When the agent was last heard; absent if never.",
      (agent) => unixSeconds(agent.last_contact),
    ),
    each("stowline_agent_waiting_messages", "What this hub holds for the agent.", (agent) => agent.waiting),
    each("stowline_agent_backlog_messages", "The backlog that the agent last reported.", (agent) => agent.backlog),
    each("stowline_agent_dead_letters", "The dead letters that it last reported.", (agent) => agent.dead_letters),
  ];
}

function byChannel<Lane extends { channel: string; consumer?: string }>(
  all: readonly Lane[],
): (value: (lanes: Lane[]) => number, labels?: MetricSample[0]) => MetricSample[] {
  const groups = [...Map.groupBy(all, ({ channel, consumer = "" }) => `${channel}/${consumer}`).values()];
  return (value, labels) =>
    groups.map((lanes) => {
      const { channel, consumer } = lanes[0]!;
      return [{ channel, ...consumer && { consumer }, ...labels }, value(lanes)];
    });
}

function oldestSeconds(lanes: readonly { oldestMs: number | null }[]): number {
  return (oldestIn(lanes) ?? 0) / 1000;
}

function unixSeconds(time: string | null | undefined): number | null {
  return time ? Date.parse(time) / 1000 : null;
}
