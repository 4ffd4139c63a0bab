import { describeIntegrations } from "../health/integration_status.ts";
import { type NodeFacts, type NodeReading, readNode } from "../health/read_status.ts";
import type { Status } from "../health/status.ts";
import { roomUse } from "../messages/room_use.ts";
import { isRunning } from "../store/examine.ts";
import { PROBLEM_SOURCES, type StatusServices } from "./problem_sources.ts";

/** A node's status. With `channels`, it shows only those. */
export async function readStatus(services: StatusServices, channels?: readonly string[]): Promise<Status> {
  return (await readStatusAndLanes(services, channels)).status;
}

/** The integrations' part of the status alone. */
export function readIntegrations({ local }: StatusServices): Pick<Status, "integrations" | "problems"> {
  return describeIntegrations(local, isRunning(local.store.paths));
}

/** The status with the lanes behind it, so that the metrics need not list them twice. */
export function readStatusAndLanes(services: StatusServices, channels?: readonly string[]): Promise<NodeReading> {
  return readNode(factsOf(services), channels);
}

/** The same without what takes the room, which counts whole tables. It is cheap enough to repeat all day. */
export function readWithoutRoomUse(services: StatusServices): Promise<NodeReading> {
  return readNode({ ...factsOf(services), roomUse: () => undefined });
}

function factsOf(services: StatusServices): NodeFacts {
  const { config, outbox, inbox, peers, links, self, raised, runtime, local } = services;
  const running = isRunning(local.store.paths);
  return {
    role: config.role,
    id: self.get().id ?? null,
    running,
    nowMs: runtime.clock.wallMs(),
    outbox,
    inbox,
    peers,
    links,
    laneNotes: local.laneNotes,
    integrations: local.integrations,
    integrationStates: local.integrationStates,
    usage: local.store.db.space.usage(),
    roomUse: () => roomUse(local.store.db),
    problemSources: [() => raised.all(running), ...PROBLEM_SOURCES.map((source) => () => source(services))],
  };
}
