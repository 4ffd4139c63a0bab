// Both ends of enrolling by a fleet token, wired to a node's stores.
import { messageOf, StowlineError } from "../base/errors.ts";
import { enrolSite } from "../peers/fleet_enrolment.ts";
import { FleetTokens } from "../peers/fleet_tokens.ts";
import { siteNameOf } from "../peers/own_peer.ts";
import type { AgentOptions } from "../tunnel/agent/agent.ts";
import type { HubOptions } from "../tunnel/hub/hub.ts";
import type { Services } from "./services.ts";

const MAX_REFUSALS_REMEMBERED = 1000;

/** A hub's fleet tokens. Throws in a cluster on NATS. */
export function fleetTokensOf({ cluster, local }: Services): FleetTokens {
  if (!cluster) return new FleetTokens(local.store.db, local.audit);
  throw new StowlineError(
    "invalid_request",
    "A cluster on NATS has no fleet tokens, because its hubs cannot count a token's uses together. Give each site " +
      "its own join token, from `stowline peer add NAME --agent`.",
  );
}

/** How a hub answers a site that enrols. */
export function hubEnrolment(services: Services): HubOptions["enrolment"] {
  if (services.cluster) return undefined;
  const { peers, enrolment, local, runtime: { log } } = services;
  const tokens = fleetTokensOf(services);
  const stores = { db: local.store.db, tokens, stored: local.peers, peers };
  // A site that is refused asks again for ever, and is logged once.
  const refusals = new Set<string>();
  return {
    isFleetToken: (secret) => tokens.withSecret(secret) !== undefined,
    async enrol(secret, site, address) {
      try {
        const peer = await enrolSite(stores, secret, site);
        log.info("enrolled a site", { peer: peer.peer_id, address });
        return { peerId: peer.peer_id, bundleKey: enrolment.bundleKey(peer) };
      } catch (error) {
        const fields = { name: site.name.slice(0, 128), address, reason: messageOf(error) };
        if (refusals.size >= MAX_REFUSALS_REMEMBERED) refusals.clear();
        if (!refusals.has(JSON.stringify(fields))) log.warn("refused to enrol a site", fields);
        refusals.add(JSON.stringify(fields));
        throw error;
      }
    },
  };
}

/** How an agent enrols, while it holds a fleet token. */
export function agentEnrolment(services: Services): AgentOptions["enrolment"] {
  const { self } = services;
  return {
    isDue: () => self.get().fleetToken !== undefined,
    async enrol(route) {
      const { enrolAtHub } = await import("../tunnel/agent/enrol.ts");
      return await enrolAtHub(self, siteNameOf(services.config), route);
    },
  };
}
