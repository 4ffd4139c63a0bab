import type { Child } from "../../harness/child.ts";
import { StowlineNode } from "../../harness/stowline_node.ts";
import { freePort, type Yard } from "../../harness/yard.ts";
import type { Profiler } from "../profiler.ts";
import type { Rig, Server } from "./rig.ts";

export function stowlineServer(yard: Yard, node: StowlineNode, profiler: Profiler | undefined): Server {
  return {
    endpoint: { port: node.apiPort, token: node.token },
    async start(): Promise<Child> {
      await node.start(profiler?.program(node.name));
      const child = node.child!;
      // A profile is written on the way out.
      if (profiler) yard.defer(() => child.stop());
      return child;
    },
  };
}

export async function stowlineRig(yard: Yard, profiler: Profiler | undefined): Promise<Rig> {
  const hub = await StowlineNode.hub(yard, freePort());
  const agent = await hub.addAgent();
  // The one setting that is not a default. It shortens a wait that is never timed.
  agent.configure("tunnel", { redial_max: "500ms" });
  return {
    hub: stowlineServer(yard, hub, profiler),
    edge: stowlineServer(yard, agent, profiler),
  };
}
