import { KnownFields } from "../../client/arguments.ts";
import type { PeerSecrets } from "../../peers/enrolment.ts";
import { groupsField, type NewPeer, type Peer } from "../../peers/peer.ts";
import type { Services } from "../services.ts";
import { checkText } from "./local_namespace.ts";
import { PROGRAM, type ProgramCalls } from "./program_calls.ts";

type ShownPeer = Omit<Peer, "auth_token_hash">;
type PeerFields = Partial<Omit<ShownPeer, "peer_id">>;

/** A node's peers, for a program in the same process. */
export interface LocalPeers {
  resolveFromToken(token: string): ShownPeer | undefined;
  resolveFromFingerprint(fingerprint: string): ShownPeer | undefined;
  get(peerId: string): ShownPeer | undefined;
  list(): ShownPeer[];
  add(peer: Omit<NewPeer, "auth_token_hash"> & { token?: string }): Promise<PeerSecrets>;
  update(peerId: string, change: PeerFields): Promise<ShownPeer>;
  rotateToken(peerId: string): Promise<PeerSecrets>;
  remove(peerId: string): Promise<void>;
}

const FIELDS = new KnownFields<Omit<PeerFields, "display_name"> & Record<"peerId" | "displayName" | "token", string>>(
  "a peer",
  ["peerId", "displayName", "token", "scopes", "resources", "fingerprints", "enabled", "groups"],
);

/** Reads see every commit so far, whichever process made it. Writes are audited. */
export function localPeers(services: Services, calls: ProgramCalls): LocalPeers {
  const { peers, enrolment } = services;
  const current = <T>(read: () => T): T =>
    calls.now(() => {
      services.local.store.db.watcher.catchUp();
      return read();
    });
  // What a stranger presents may be anything, such as the null of a missing header.
  const lookUp = (find: (text: string) => Peer | undefined) => (text: string): ShownPeer | undefined => {
    const peer = current(() => typeof text === "string" ? find(text) : undefined);
    return peer && shown(peer);
  };
  return {
    resolveFromToken: lookUp((token) => peers.resolveFromToken(token)),
    resolveFromFingerprint: lookUp((fingerprint) => peers.resolveFromFingerprint(fingerprint)),
    get: lookUp((peerId) => peers.find(peerId)),
    list: () => current(() => peers.list().map(shown)),
    add: (peer) =>
      calls.run(() => {
        const { peerId, displayName, token, ...fields } = FIELDS.read(peer);
        const added = { ...fields, peer_id: checkText("peer (peer_id)", peerId), display_name: displayName };
        return enrolment.add(added, PROGRAM, { token });
      }),
    update: (peerId, change) =>
      calls.run(async () => {
        const { displayName, scopes, resources, fingerprints, enabled, groups, token } = FIELDS.read(change);
        if (token !== undefined) throw new TypeError("A peer gets a new token from rotateToken, and not from update.");
        const fields = { display_name: displayName, scopes, resources, fingerprints, enabled, groups };
        return shown(await peers.updatePeer(checkText("peer", peerId), fields, PROGRAM));
      }),
    rotateToken: (peerId) => calls.run(() => enrolment.rotateToken(checkText("peer", peerId), PROGRAM)),
    remove: (peerId) => calls.run(() => peers.removePeer(checkText("peer", peerId), PROGRAM)),
  };
}

/** A copy, so that a program which changes it does not change the node's cache. */
function shown({ peer_id, display_name, scopes, resources, fingerprints, enabled, groups = [] }: Peer): ShownPeer {
  return {
    peer_id,
    display_name,
    scopes: [...scopes],
    resources: [...resources],
    fingerprints: [...fingerprints],
    enabled,
    ...groupsField([...groups]),
  };
}
