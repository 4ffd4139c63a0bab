import { setTimeout as pause } from "node:timers/promises";
import { messageOf } from "../../src/base/errors.ts";
import type { TransportSetting } from "../../src/tunnel/agent/transport_choice.ts";
import { openNodeStore } from "../harness/store.ts";
import { StowlineNode } from "../harness/stowline_node.ts";
import { within } from "../harness/wait.ts";
import { freePort, type Yard } from "../harness/yard.ts";
import { consume } from "./consumer.ts";
import { CHANNELS, Lane } from "./lane.ts";
import { produce } from "./producer.ts";
import { FaultyLink } from "./proxy.ts";
import { reconcile } from "./reconcile.ts";
import { type FaultCounts, type LaneResult, noFaults, type Outcome } from "./report.ts";
import { type Fault, planFaults } from "./schedule.ts";

const HEAL_TIMEOUT_MS = 60_000;
const DRAIN_TIMEOUT_MS = 120_000;
// Short, so that a silent link is noticed in about a second.
const TUNNEL = { heartbeat: "300ms", ack_timeout: "2s", redial_max: "200ms" };

interface Scene {
  readonly hub: StowlineNode;
  readonly agent: StowlineNode;
  readonly link: FaultyLink;
  readonly lanes: readonly Lane[];
  readonly problems: string[];
}

/** Which faults a run has, and what carries its tunnel. */
export interface ChaosPlan {
  readonly seed: number;
  readonly count: number;
  readonly transport: TransportSetting;
}

export async function runChaos(yard: Yard, plan: ChaosPlan, say: (line: string) => void): Promise<Outcome> {
  const { seed, count } = plan;
  const scene = await setUp(yard, plan.transport);
  const { hub, agent, lanes, problems } = scene;
  const [finish, abandon] = [new AbortController(), new AbortController()];
  yard.defer(() => abandon.abort());
  const note = (error: unknown): void => void problems.push(messageOf(error));
  let sending = true;
  const producers = Promise.all(lanes.map((lane) => produce(lane, seed, finish.signal, abandon.signal).catch(note)))
    .then(() => sending = false);
  const consumers = lanes.map((lane) => consume(lane, abandon.signal).catch(note));

  const faults = noFaults();
  for (const [index, fault] of planFaults(seed, count).entries()) {
    await strike(scene, fault, faults).catch((error) =>
      note(`Fault ${index + 1} (${fault.kind}): ${messageOf(error)}`)
    );
    if (problems.length > 0) break;
    if ((index + 1) % 10 === 0) say(`${index + 1} of ${count} faults`);
  }

  finish.abort();
  const isDrained = async (): Promise<boolean> =>
    // The agent twice: the hub may have filled its inbox in between.
    !sending && await isEmpty(agent) && await isEmpty(hub) && await isEmpty(agent);
  const drained = await within(DRAIN_TIMEOUT_MS, isDrained, 100).catch(note);
  if (drained === false) {
    problems.push(`The nodes did not drain within ${DRAIN_TIMEOUT_MS / 1000} s of the last fault.`);
  }
  // A consumer's last ack has emptied the inbox, and it writes that down even if the answer is cut off here.
  abandon.abort();
  await Promise.all([producers, ...consumers]);
  if (problems.length > 0) { for (const node of [agent, hub]) say(`The ${node.name}'s last log:\n${node.child!.log}`); }
  const transport = (await agent.status().catch(() => undefined))?.tunnel.transport ?? null;
  return { seed, transport, faults, lanes: [...await settle(scene, hub), ...await settle(scene, agent)], problems };
}

async function setUp(yard: Yard, transport: TransportSetting): Promise<Scene> {
  const [hubPort, linkPort] = [freePort(), freePort()];
  const link = new FaultyLink(hubPort);
  await link.listen(linkPort);
  yard.defer(() => link.close());
  const hub = await StowlineNode.hub(yard, hubPort, linkPort);
  const agent = await hub.addAgent();
  for (const node of [hub, agent]) node.configure("tunnel", { ...TUNNEL, transport });
  await Promise.all([hub.start(), agent.start()]);
  const lanes = CHANNELS.flatMap((channel) => [new Lane(agent, hub, channel), new Lane(hub, agent, channel)]);
  return { hub, agent, link, lanes, problems: [] };
}

async function strike(scene: Scene, fault: Fault, counts: FaultCounts): Promise<void> {
  const isBusy = (): boolean => scene.lanes.some((lane) => lane.underWay > 0);
  if (!fault.hasty) await untilFlowing(scene);
  await pause(fault.pauseMs);
  if (!fault.hasty) await within(HEAL_TIMEOUT_MS, () => isBusy() && scene.link.isUp, 1);
  checkAlive(scene.hub, scene.agent);
  const wasBusy = isBusy();
  const count = counts[fault.kind];
  count.planned++;
  if (!await inflict(scene, fault)) return;
  count.fired++;
  if (wasBusy) count.in_flight++;
}

/** Until a message accepted from now on has crossed in each direction, which proves that the last fault has healed. */
async function untilFlowing({ hub, agent, lanes }: Scene): Promise<void> {
  const marks = lanes.map((lane) => lane.accepted.length);
  const flows = (from: StowlineNode): boolean => {
    checkAlive(from);
    return lanes.some((lane, index) => lane.from === from && lane.receivedIds.size > marks[index]!);
  };
  if (await within(HEAL_TIMEOUT_MS, () => flows(hub) && flows(agent))) return;
  throw new Error(`Messages did not flow both ways within ${HEAL_TIMEOUT_MS / 1000} s of the fault before it.`);
}

function inflict({ hub, agent, link }: Scene, { kind, holdMs }: Fault): boolean | Promise<boolean> {
  switch (kind) {
    case "kill_agent":
      return killAndLaunch(agent, holdMs);
    case "kill_hub":
      return killAndLaunch(hub, holdMs);
    case "reset":
      return link.reset();
    case "black_hole":
      return link.drop(["hub", "agent"], holdMs);
    case "drop_to_hub":
      return link.drop(["hub"], holdMs);
    case "drop_to_agent":
      return link.drop(["agent"], holdMs);
    case "stall":
      return link.stall(holdMs);
  }
}

async function killAndLaunch(node: StowlineNode, downMs: number): Promise<boolean> {
  const child = node.child!;
  await child.kill();
  if (child.ending !== "SIGKILL") throw child.failure();
  await pause(downMs);
  node.launch();
  return true;
}

function checkAlive(...nodes: StowlineNode[]): void {
  for (const { child } of nodes) if (child!.ending !== undefined) throw child!.failure();
}

async function isEmpty(node: StowlineNode): Promise<boolean> {
  checkAlive(node);
  const status = await node.status().catch(() => undefined);
  if (!status) return false;
  const { outbox, inbox } = status;
  return outbox.pending + outbox.in_flight + outbox.retryable + inbox.ready + inbox.leased === 0;
}

/** The lanes that end at this node, against its store. */
async function settle({ lanes, problems }: Scene, node: StowlineNode): Promise<LaneResult[]> {
  await node.child!.kill();
  await using services = await openNodeStore(node.config, "command");
  const incoming = await services.inbox.lanes();
  const dead = [...incoming, ...await services.outbox.lanes()].reduce((sum, lane) => sum + lane.counts.dead_letter, 0);
  if (dead > 0) problems.push(`The ${node.name} has ${dead} dead letters, and an outage must make none.`);
  return lanes.filter(({ to }) => to === node).map(({ name, channel, accepted, handouts, resends, largeMessages }) => {
    const stored = incoming.find((lane) => lane.channel === channel)?.received ?? 0;
    return { name, resends, large: largeMessages, ...reconcile({ accepted, handouts, stored }) };
  });
}
