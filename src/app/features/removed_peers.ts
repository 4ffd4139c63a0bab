import { RemovedPeerWatch } from "../../messages/removed_peers.ts";
import type { Feature } from "./feature.ts";

/** Lets go of what a single hub holds for peers that have been removed, by a command, the console or the config. */
export const startPeerRelease: Feature = ({ services }) => {
  const { config, cluster, local, peers, runtime } = services;
  const applies = config.role === "hub" && !cluster;
  return Promise.resolve(applies ? new RemovedPeerWatch(local, peers, runtime.log) : undefined);
};
