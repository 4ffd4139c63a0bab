import { join } from "node:path";
import { formatAddress } from "../base/text/address.ts";
import type { Config } from "../config/schema.ts";
import { decodeJoinToken, ownPeerFromJoinToken } from "../peers/join_token.ts";
import { initNode } from "./init.ts";
import { type RunningNode, startNode } from "../app/node.ts";
import type { Runtime } from "../app/runtime.ts";

/** The name of a local pair's agent. */
export const LOCAL_AGENT = "site";
const ANY_PORT = "127.0.0.1:0";

/** A hub and its agent, running in this process. */
export interface LocalPair {
  readonly hub: RunningNode;
  readonly agent: RunningNode;
  /** The configs that start the same two nodes again. */
  readonly hubConfig: Config;
  readonly agentConfig: Config;
}

/** A runtime that no key or proxy variable meant for a real node can reach. */
export function sealedOff(runtime: Runtime): Runtime {
  return { ...runtime, environment: () => undefined };
}

/** Sets up and starts a hub and its agent on loopback, in this process. The caller stops both. */
export async function startLocalPair(dir: string, runtime: Runtime, agentApi = ANY_PORT): Promise<LocalPair> {
  await using undo = new AsyncDisposableStack();
  const hubPlan = {
    dir: join(dir, "hub"),
    api: { listen: ANY_PORT },
    tunnel: { listen: ANY_PORT, url: "https://localhost" },
  };
  const written = await initNode({ ...hubPlan, self: { id: "hub" } }, runtime, "node");
  const hub = undo.use(await startNode(written, runtime));

  const { join_token } = await hub.services.enrolment.add({ peer_id: LOCAL_AGENT, scopes: ["tunnel:connect"] }, "node");
  const agentPlan = {
    dir: join(dir, "agent"),
    api: { listen: agentApi },
    tunnel: { url: `https://${formatAddress(hub.tunnelAddress!)}` },
  };
  const agentConfig = await initNode(
    { ...agentPlan, self: ownPeerFromJoinToken(decodeJoinToken(join_token!)) },
    runtime,
    "node",
  );
  const agent = await startNode(agentConfig, runtime);
  undo.move();
  return {
    hub,
    agent,
    agentConfig,
    hubConfig: { ...written, tunnel: { ...written.tunnel, listen: hub.tunnelAddress } },
  };
}
