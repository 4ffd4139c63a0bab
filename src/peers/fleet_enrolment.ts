// How a hub gives a site a peer of its own for a fleet token. The site chooses its own token, and stores it before it
// asks. So a site that never heard the answer asks again with the same token, and the hub knows it.
import { StowlineError } from "../base/errors.ts";
import { checkName, composed } from "../base/text/names.ts";
import { plural } from "../base/text/text.ts";
import { isoTime } from "../base/text/units.ts";
import type { Database } from "../store/database.ts";
import { type FleetToken, fleetTokenState } from "./fleet_token.ts";
import type { FleetTokens } from "./fleet_tokens.ts";
import { hashToken, hasScope, isGeneratedToken, type Peer, type PeerResolver } from "./peer.ts";
import type { SqlitePeers } from "./sqlite_peers.ts";

const NEW_TOKEN_ADVICE = "Make another with `stowline fleet token` on the hub. Then put it in tunnel.join_file on " +
  "the site, or give it to `stowline join`.";

/** The name that a site asks for, and the token that it will log in with. */
export interface SiteApplication {
  readonly name: string;
  readonly token: string;
}

/** What enrolling needs of a hub. */
export interface EnrolmentStores {
  readonly db: Database;
  readonly tokens: FleetTokens;
  readonly stored: SqlitePeers;
  /** With those of the config file and of an embedding program. */
  readonly peers: PeerResolver;
}

/** The site's peer. It is added, and uses a place, unless it exists from an earlier try. A refusal says what to do. */
export async function enrolSite(stores: EnrolmentStores, secret: string, site: SiteApplication): Promise<Peer> {
  const { db, tokens, stored, peers } = stores;
  const peer_id = composed(checkName("peer", site.name));
  if (!isGeneratedToken(site.token)) throw refusal("The site's own token does not have the form that a hub gives.");
  const auth_token_hash = hashToken(site.token);
  const holder = peers.resolveFromToken(site.token);
  if (holder) return checkAgent(holder);
  const isKnownName = peers.find(peer_id) !== undefined;
  return await db.write((tx) => {
    const earlier = stored.withTokenHash(tx, auth_token_hash);
    if (earlier) return checkAgent(earlier);
    const fleetToken = checkActive(tokens.withSecret(secret, tx), db.clock.wallMs());
    if (isKnownName || stored.has(tx, peer_id)) throw nameInUse(peer_id);
    tokens.use(tx, fleetToken);
    const peer = { peer_id, auth_token_hash, scopes: ["tunnel:connect"], groups: fleetToken.groups };
    return stored.addWithin(tx, peer, `fleet-token:${fleetToken.id}`);
  });
}

function checkAgent(peer: Peer): Peer {
  if (peer.enabled && hasScope(peer, "tunnel:connect")) return peer;
  const { peer_id: name } = peer;
  throw refusal(`Peer ${name} is disabled, or is no agent. See \`stowline peer show ${name}\` on the hub.`);
}

function checkActive(token: FleetToken | undefined, nowMs: number): FleetToken {
  if (!token) throw refusal(`The fleet token is unknown. ${NEW_TOKEN_ADVICE}`);
  const state = fleetTokenState(token, nowMs);
  if (state === "active") return token;
  const causes = {
    revoked: "was revoked",
    expired: `expired at ${isoTime(token.expiresAt)}`,
    used_up: `is used up: it has enrolled ${plural(token.uses, "site")}`,
  };
  throw refusal(`The fleet token ${token.id} ${causes[state]}. ${NEW_TOKEN_ADVICE}`);
}

function nameInUse(name: string): StowlineError {
  return refusal(
    `The name ${name} is in use, perhaps by another machine with the same host name. Set tunnel.name on this site ` +
      `to a name of its own. If this machine replaces that one, run \`stowline peer rotate-token ${name}\` on the ` +
      "hub, and give it that join token.",
  );
}

function refusal(text: string): StowlineError {
  return new StowlineError("forbidden", text);
}
