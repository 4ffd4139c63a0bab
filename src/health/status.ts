import { formatDuration, isoTime } from "../base/text/units.ts";
import { totalOf } from "../messages/mailbox.ts";
import { type LinkState, NEVER_CONNECTED } from "../peers/links.ts";
import type { InboxLane } from "../messages/inbox/inbox.ts";
import type { Integration, IntegrationState } from "../integration_settings/integration.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import { fault, notice, type Problem } from "./problem.ts";

const SKEW_WARNING_MS = 30_000;

/** A link's state as it is shown: times are ISO 8601. */
export type LinkStatus =
  & Omit<LinkState, "since" | "last_contact" | "certificate_expires_at">
  & Readonly<Record<"since" | "last_contact" | "certificate_expires_at", string | null>>;

export interface AgentStatus extends LinkStatus {
  readonly peer_id: string;
  readonly enabled: boolean;
  /** What the hub holds for this agent. */
  readonly waiting: number;
}

export interface ChannelStatus {
  readonly channel: string;
  readonly outbox: { waiting: number; dead_letter: number; dropped: number; oldest_ms: number | null };
  readonly inbox: { waiting: number; dead_letter: number; oldest_ms: number | null };
}

export interface IntegrationStatus {
  readonly name: string;
  readonly type: string;
  readonly state: "running" | "failing" | "disabled" | "stopped";
  readonly last_error: string | null;
  /** Taken in or handed on since the node started. */
  readonly messages: number;
  /** How much input it has dropped or turned away since the node started, by cause. */
  readonly left_out: Readonly<Record<string, number>>;
}

/** What `GET /v1/status` answers and `stowline status --json` prints. */
export interface Status {
  readonly role: "hub" | "agent";
  readonly id: string | null;
  readonly version: string;
  readonly running: boolean;
  /** On a hub, `connected` says that at least one agent is. */
  readonly tunnel: Pick<LinkStatus, "connected" | "last_error"> & Partial<LinkStatus>;
  readonly outbox: { pending: number; in_flight: number; retryable: number; dead_letter: number };
  readonly inbox: { ready: number; leased: number; dead_letter: number };
  readonly channels: readonly ChannelStatus[];
  /** On a hub. */
  readonly agents?: readonly AgentStatus[];
  readonly integrations: readonly IntegrationStatus[];
  readonly storage: { used_bytes: number; spool_bytes: number; max_bytes: number; free_bytes: number };
  readonly problems: readonly Problem[];
  /** The problems as plain text. */
  readonly warnings: readonly string[];
}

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
