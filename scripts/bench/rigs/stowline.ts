import type { Child } from "../../harness/child.ts";
import type { CountingRelay } from "../../harness/counting_relay.ts";
import { StowlineNode } from "../../harness/stowline_node.ts";
import { freePort, type Yard } from "../../harness/yard.ts";
import type { Profiler } from "../profiler.ts";
import type { Rig, Server } from "./rig.ts";

export function stowlineServer(yard: Yard, node: StowlineNode, profiler: Profiler | undefined): Server {
  return {
    endpoint: { port: node.apiPort, token: node.token },
    node,
    async start(): Promise<Child> {
      await node.start(profiler?.program(node.name));
      const child = node.child!;
      // A profile is written on the way out.
      if (profiler) yard.defer(() => child.stop());
      return child;
    },
  };
}

/** A hub and its agent that are set up once and never run. Each rig is a copy of them. */
export interface NodeTemplates {
  readonly hub: StowlineNode;
  readonly agent: StowlineNode;
}

export async function makeTemplates(yard: Yard): Promise<NodeTemplates> {
  const hub = await StowlineNode.hub(yard, freePort());
  return { hub, agent: await hub.addAgent() };
}

export function stowlineRig(
  yard: Yard,
  templates: NodeTemplates,
  profiler: Profiler | undefined,
  relay?: CountingRelay,
): Rig {
  const port = freePort();
  const address = `127.0.0.1:${port}`;
  const hub = templates.hub.copyTo(yard);
  const agent = templates.agent.copyTo(yard);
  hub.configure("tunnel", { listen: address, url: `https://${address}` });
  // `redial_max` is the one setting that is not a default. It shortens a wait that is never timed.
  agent.configure("tunnel", { url: `https://127.0.0.1:${relay?.forwardTo(port) ?? port}`, redial_max: "500ms" });
  return {
    hub: stowlineServer(yard, hub, profiler),
    edge: stowlineServer(yard, agent, profiler),
  };
}
