import type { Shape } from "../base/shapes.ts";
import { composed } from "../base/text/names.ts";
import { totalOf } from "../messages/mailbox.ts";
import type { InboxLane } from "../messages/inbox/inbox.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import type { AGENT_STATUS, CHANNEL_STATUS, INTEGRATION_STATUS, LINK_STATUS, STATUS } from "./status_schema.ts";

/** A link's state as it is shown: times are ISO 8601. */
export type LinkStatus = Shape<typeof LINK_STATUS>;
/** One agent, as its hub sees it. */
export type AgentStatus = Shape<typeof AGENT_STATUS>;
/** What waits in one channel, over all peers. */
export type ChannelStatus = Shape<typeof CHANNEL_STATUS>;
/** How one integration is doing. */
export type IntegrationStatus = Shape<typeof INTEGRATION_STATUS>;
/** What `GET /v1/status` answers and `stowline status --json` prints. Its fields are in `status_schema.ts`. */
export type Status = Shape<typeof STATUS>;

/** The counts of a status. A node that is not running has nothing in flight. */
export function countMessages(
  outgoing: readonly OutboxLane[],
  incoming: readonly InboxLane[],
  running: boolean,
): Pick<Status, "outbox" | "inbox" | "channels"> {
  const inFlight = totalOf(outgoing, "in_flight");
  const outgoingByChannel = byChannel(outgoing);
  const incomingByChannel = byChannel(incoming);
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

/** How many messages these lanes have yet to deliver. */
export function waitingIn(lanes: readonly OutboxLane[]): number {
  return totalOf(lanes, "pending") + totalOf(lanes, "in_flight") + totalOf(lanes, "retryable");
}

/** The age of the oldest message that waits in these lanes. Null if none does. */
export function oldestIn(lanes: readonly { oldestMs: number | null }[]): number | null {
  return lanes.reduce<number | null>(
    (most, { oldestMs }) => oldestMs === null ? most : Math.max(most ?? 0, oldestMs),
    null,
  );
}

function byChannel<Lane extends { channel: string }>(lanes: readonly Lane[]): Map<string, Lane[]> {
  return Map.groupBy(lanes, (lane) => composed(lane.channel));
}

function describeChannel(
  channel: string,
  outgoing: readonly OutboxLane[],
  incoming: readonly InboxLane[],
): ChannelStatus {
  const dropped = outgoing.reduce((sum, lane) => sum + lane.dropped, 0);
  const names = [...new Set(incoming.flatMap(({ consumer }) => consumer ?? []))].sort();
  const consumers = names.map((consumer) => ({
    consumer,
    ...countIncoming(incoming.filter((lane) => lane.consumer === consumer)),
  }));
  return {
    channel,
    outbox: {
      waiting: waitingIn(outgoing),
      dead_letter: totalOf(outgoing, "dead_letter"),
      dropped,
      oldest_ms: oldestIn(outgoing),
    },
    inbox: countIncoming(incoming),
    ...consumers.length > 0 && { consumers },
  };
}

function countIncoming(lanes: readonly InboxLane[]): ChannelStatus["inbox"] {
  const waiting = totalOf(lanes, "ready") + totalOf(lanes, "leased");
  return { waiting, dead_letter: totalOf(lanes, "dead_letter"), oldest_ms: oldestIn(lanes) };
}
