import { describeIntegrations, type IntegrationFacts } from "../health/integration_status.ts";
import { type NodeFacts, type NodeReading, readNode } from "../health/read_status.ts";
import type { Status } from "../health/status.ts";
import { whyNeedsHub } from "../integrations/settings/needs_hub.ts";
import { roomUse } from "../messages/room_use.ts";
import { isRunning } from "../store/examine.ts";
import type { LocalStores } from "./local_stores.ts";
import { PROBLEM_SOURCES, type StatusServices } from "./problem_sources.ts";

/** A node's status. With `channels`, it shows only those. */
export async function readStatus(services: StatusServices, channels?: readonly string[]): Promise<Status> {
  return (await readStatusAndLanes(services, channels)).status;
}

/** The integrations' part of the status alone. */
export function readIntegrations({ local }: StatusServices): Pick<Status, "integrations" | "problems"> {
  return describeIntegrations(integrationFacts(local), isRunning(local.store.paths));
}

/** The status with the lanes behind it, so that the metrics need not list them twice. */
export function readStatusAndLanes(services: StatusServices, channels?: readonly string[]): Promise<NodeReading> {
  return readNode(factsOf(services), channels);
}

/** The same without what takes the room, which counts whole tables. It is cheap enough to repeat all day. */
export function readWithoutRoomUse(services: StatusServices, aheadMs = 0): Promise<NodeReading> {
  return readNode({ ...factsOf(services), aheadMs, roomUse: () => undefined });
}

function integrationFacts({ integrations, integrationStates, store: { db } }: LocalStores): IntegrationFacts {
  const { membership, reader } = db;
  const placements: IntegrationFacts["placements"] = membership && ((all) => ({
    hubs: membership.hubsWith(reader, all.map(({ name }) => name)),
    runningHubs: membership.runningHubs(reader),
    whyNeedsHub,
  }));
  return { integrations, integrationStates, placements };
}

function factsOf(services: StatusServices): NodeFacts {
  const { config, outbox, inbox, peers, links, self, raised, runtime, local } = services;
  const running = isRunning(local.store.paths);
  const { membership, reader, space } = local.store.db;
  const usage = space.usage();
  return {
    role: config.role,
    id: self.get().id ?? null,
    running,
    isServed: running || membership?.isAlone(reader) === false,
    nowMs: runtime.clock.wallMs(),
    outbox,
    inbox,
    peers,
    links,
    bundleTimes: () => {
      const byBundle = [...local.siteReports.arrivals()].filter(([, { route }]) => route === "bundle");
      return new Map(byBundle.map(([peer, { reportedAt }]) => [peer, reportedAt]));
    },
    laneNotes: local.laneNotes,
    ...integrationFacts(local),
    // PostgreSQL does not say how much of its disk is free.
    usage: membership && usage.maxBytes === 0 ? { ...usage, freeBytes: null } : usage,
    roomUse: () => roomUse(local.store.db),
    problemSources: [() => raised.all(running), ...PROBLEM_SOURCES.map((source) => () => source(services))],
  };
}
