import type { Child } from "../../harness/child.ts";
import type { StowlineNode } from "../../harness/stowline_node.ts";
import type { Yard } from "../../harness/yard.ts";
import type { Endpoint } from "../load/driver.ts";

export interface Server {
  readonly endpoint: Endpoint;
  /** Only Stowline's servers have it. */
  readonly node?: StowlineNode;
  /** Resolves once it serves. A second start finds the data of the first. */
  start(): Promise<Child>;
}

/** One system's two servers, configured and not yet started. */
export interface Rig {
  readonly edge: Server;
  readonly hub: Server;
}

export function peerServer(yard: Yard, command: string[], port: number, readyWords: string): Server {
  return {
    endpoint: { port },
    async start(): Promise<Child> {
      const child = yard.start(command);
      await child.untilLogged(readyWords);
      return child;
    },
  };
}
