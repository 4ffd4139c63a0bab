import type { Shape } from "../base/shapes.ts";
import { formatDuration, isoTime } from "../base/text/units.ts";
import { totalOf } from "../messages/mailbox.ts";
import { type LinkState, NEVER_CONNECTED } from "../peers/links.ts";
import type { InboxLane } from "../messages/inbox/inbox.ts";
import type { Integration, IntegrationState } from "../integration_settings/integration.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import { fault, notice, type Problem } from "./problem.ts";
import type { AGENT_STATUS, CHANNEL_STATUS, INTEGRATION_STATUS, LINK_STATUS, STATUS } from "./status_schema.ts";

const SKEW_WARNING_MS = 30_000;

/** A link's state as it is shown: times are ISO 8601. */
export type LinkStatus = Shape<typeof LINK_STATUS>;
export type AgentStatus = Shape<typeof AGENT_STATUS>;
export type ChannelStatus = Shape<typeof CHANNEL_STATUS>;
export type IntegrationStatus = Shape<typeof INTEGRATION_STATUS>;
/** What `GET /v1/status` answers and `stowline status --json` prints. Its fields are in `status_schema.ts`. */
export type Status = Shape<typeof STATUS>;

export function describeLink(state: LinkState = NEVER_CONNECTED, running: boolean, nowMs: number): LinkStatus {
  const time = (wallMs: number | null): string | null => wallMs === null ? null : isoTime(wallMs);
  // A node that was killed left its last state behind.
  const connected = running && state.connected;
  return {
    ...state,
    connected,
    conflict: connected ? state.conflict : null,
    since: connected === state.connected ? time(state.since) : null,
    last_contact: time(connected ? nowMs : state.last_contact),
    certificate_expires_at: time(state.certificate_expires_at),
  };
}

export function linkProblems({ conflict, clock_skew_ms: skewMs }: LinkStatus): Problem[] {
  const problems = conflict ? [fault("identity_conflict", conflict, "Each machine needs a peer of its own.")] : [];
  if (skewMs === null || Math.abs(skewMs) < SKEW_WARNING_MS) return problems;
  const cause = `This machine's clock is ${formatDuration(Math.abs(skewMs))} ${
    skewMs > 0 ? "ahead of" : "behind"
  } the hub's.`;
  return [...problems, notice("clock_skew", cause, "Delivery does not depend on it, but timestamps do.")];
}

export function describeIntegration(
  { name, type, enabled }: Integration,
  { error, messages, leftOut = {} }: IntegrationState = { error: null, messages: 0 },
  running: boolean,
): IntegrationStatus {
  const state = !enabled ? "disabled" : !running ? "stopped" : error ? "failing" : "running";
  return { name, type, state, last_error: state === "failing" ? error : null, messages, left_out: leftOut };
}

export function countMessages(
  outgoing: readonly OutboxLane[],
  incoming: readonly InboxLane[],
  running: boolean,
): Pick<Status, "outbox" | "inbox" | "channels"> {
  const inFlight = totalOf(outgoing, "in_flight");
  const [outgoingByChannel, incomingByChannel] = [byChannel(outgoing), byChannel(incoming)];
  const names = [...new Set([...outgoingByChannel.keys(), ...incomingByChannel.keys()])].sort();
  return {
    outbox: {
      pending: totalOf(outgoing, "pending") + (running ? 0 : inFlight),
      in_flight: running ? inFlight : 0,
      retryable: totalOf(outgoing, "retryable"),
      dead_letter: totalOf(outgoing, "dead_letter"),
    },
    inbox: {
      ready: totalOf(incoming, "ready"),
      leased: totalOf(incoming, "leased"),
      dead_letter: totalOf(incoming, "dead_letter"),
    },
    channels: names.map((name) =>
      describeChannel(name, outgoingByChannel.get(name) ?? [], incomingByChannel.get(name) ?? [])
    ),
  };
}

export function waitingIn(lanes: readonly OutboxLane[]): number {
  return totalOf(lanes, "pending") + totalOf(lanes, "in_flight") + totalOf(lanes, "retryable");
}

function byChannel<Lane extends { channel: string }>(lanes: readonly Lane[]): Map<string, Lane[]> {
  return Map.groupBy(lanes, (lane) => lane.channel);
}

function describeChannel(
  channel: string,
  outgoing: readonly OutboxLane[],
  incoming: readonly InboxLane[],
): ChannelStatus {
  const oldest = (lanes: readonly { oldestMs: number | null }[]): number | null =>
    lanes.reduce<number | null>((most, { oldestMs }) => oldestMs === null ? most : Math.max(most ?? 0, oldestMs), null);
  const dropped = outgoing.reduce((sum, lane) => sum + lane.dropped, 0);
  const waiting = totalOf(incoming, "ready") + totalOf(incoming, "leased");
  return {
    channel,
    outbox: {
      waiting: waitingIn(outgoing),
      dead_letter: totalOf(outgoing, "dead_letter"),
      dropped,
      oldest_ms: oldest(outgoing),
    },
    inbox: { waiting, dead_letter: totalOf(incoming, "dead_letter"), oldest_ms: oldest(incoming) },
  };
}
