// What the causes of a wait have in common, in either box.
import { HUB } from "../base/message/delivery.ts";
import type { Integration } from "../integration_settings/integration.ts";
import type { LaneSummary } from "../messages/mailbox.ts";
import type { PeerResolver } from "../peers/peer.ts";
import type { LinkState } from "../peers/links.ts";
import type { Box, Problem } from "./problem.ts";
import { fault, notice } from "./problem.ts";
import type { IntegrationStatus } from "./status.ts";

/** Everything beside a lane that can hold it up. */
export interface LaneSurroundings {
  readonly role: "hub" | "agent";
  readonly running: boolean;
  readonly nowMs: number;
  readonly isStoreDamaged: boolean;
  readonly peers: Pick<PeerResolver, "find">;
  readonly links: ReadonlyMap<string, LinkState>;
  readonly sinks: readonly (Integration & Pick<IntegrationStatus, "state">)[];
}

/** Why a lane waits while no node runs. */
export const NODE_STOPPED: Problem = fault(
  "node_stopped",
  "This node is not running.",
  "Start its service, or run `stowline run`.",
);
/** Why a lane that has no other cause stands still in a damaged store. */
export const LANE_DAMAGED: Problem = fault(
  "lane_damaged",
  "The store is damaged, and the lane does not move.",
  "Stop the node, and run `stowline check --repair`.",
);

/** The problem of a lane that only needs time. */
export function draining(nextStep: string): Problem {
  return notice("draining", "The backlog is draining.", nextStep);
}

/** A lane's name inside a sentence: `channel lab to the hub`. */
export function laneName(
  box: Box,
  { peer, channel, consumer }: Pick<LaneSummary<never>, "peer" | "channel" | "consumer">,
): string {
  const whose = consumer === undefined ? "" : ` for the consumer ${consumer}`;
  return `channel ${channel} ${box === "outbox" ? "to" : "from"} ${peer === HUB ? "the hub" : peer}${whose}`;
}
