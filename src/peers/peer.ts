import { randomBytes, toBase64Url } from "../base/bytes/bytes.ts";
import type { Cancel } from "../base/time/clock.ts";
import { StowlineError } from "../base/errors.ts";
import { checkName, composed, includesName } from "../base/text/names.ts";
import { sha256Hex } from "../crypto/hash.ts";
import { checkResource, checkScope, normalizePeerFingerprint, splitResource } from "./rights.ts";

/** All that the node can allow a peer to do. A peer may also have scopes that only a program knows. */
export const SCOPES = [
  "tunnel:connect",
  "messages:send",
  "messages:receive",
  "status:read",
  "history:read",
  "history:payload",
  "history:replay",
  "history:purge",
  "kv:read",
  "kv:write",
  "credentials:read",
  "admin",
] as const;
export type Scope = (typeof SCOPES)[number];

/** The kinds of thing that a peer can be limited to, by name. */
export type ResourceKind = "channel" | "namespace" | "provider";

/** An agent or a local program. */
export interface Peer {
  readonly peer_id: string;
  readonly display_name: string;
  /** SHA-256 of the bearer token, in hex. */
  readonly auth_token_hash: string | null;
  /** SHA-256 of each client certificate, in hex, or a program's `KIND:VALUE`. */
  readonly fingerprints: readonly string[];
  readonly scopes: readonly string[];
  /** `channel:NAME`, `namespace:NAME`, `provider:NAME`, a bare name for all three, or a program's `KIND:NAME`. */
  readonly resources: readonly string[];
  readonly enabled: boolean;
  /** Absent for a peer that is in no group. `groupsOf` reads it. */
  readonly groups?: readonly string[];
}

/** The fields to change in a peer. */
export type PeerChange = Partial<Omit<Peer, "peer_id">>;
/** A peer as a user gives it: only the name is required. */
export type NewPeer = Pick<Peer, "peer_id"> & PeerChange;

/** Finds peers. It answers from a cache, so it is synchronous and O(1). */
export interface PeerResolver {
  /** The peer that owns this token. Undefined for a disabled peer, as for an unknown one. */
  resolveFromToken(token: string): Peer | undefined;
  /** The enabled peer that owns this client certificate. */
  resolveFromFingerprint(fingerprint: string): Peer | undefined;
  /** The peer of this name, enabled or not. */
  find(peerId: string): Peer | undefined;
  list(): readonly Peer[];
  onChange(listener: () => void): Cancel;
}

/**
 * Peers that can be changed. Each change is audited under `actor`, and fails with `conflict` if it would share a token
 * or a fingerprint.
 */
export interface PeerStore extends PeerResolver {
  /** Adds a peer. Fails with `conflict` if the name is taken. */
  addPeer(peer: NewPeer, actor: string): Promise<Peer>;
  /** Adds the peer, or replaces it whole. */
  putPeer(peer: NewPeer, actor: string): Promise<Peer>;
  /** Changes the given fields. Fails with `not_found`, as does `removePeer`. */
  updatePeer(peerId: string, change: PeerChange, actor: string): Promise<Peer>;
  removePeer(peerId: string, actor: string): Promise<void>;
}

/** A new bearer token of 256 random bits. */
export function generateToken(): string {
  return `stl_${toBase64Url(randomBytes(32))}`;
}

/** True for what `generateToken` gives. */
export function isGeneratedToken(token: string): boolean {
  return /^stl_[\w-]{43}$/.test(token);
}

/** Returns a token that this node did not make, or throws if it is too short or cannot go in a header. */
export function checkToken(token: string, minLength = 1): string {
  if (token.length >= minLength && /^[!-~]{1,8192}$/.test(token)) return token;
  throw new StowlineError(
    "invalid_request",
    `A token is at least ${minLength} ASCII characters, without spaces. Copy it again.`,
  );
}

/** The token in an `Authorization` header. */
export function bearerToken(header: string | null | undefined): string | undefined {
  return /^Bearer +(\S+)$/i.exec(header ?? "")?.[1];
}

/** The form in which a token is stored. A token is 256 random bits, so a fast hash is enough. */
export function hashToken(token: string): string {
  return sha256Hex(token);
}

/**
 * Whether the peer has the scope. `admin` has every scope of the API. It is not an agent: a hub queues only for peers
 * with `tunnel:connect`.
 */
export function hasScope(peer: Peer, scope: Scope): boolean {
  return peer.scopes.includes(scope) || (scope !== "tunnel:connect" && peer.scopes.includes("admin"));
}

/** The names of this kind that the peer is limited to. Undefined if it names none, and so is not limited. */
export function allowedNames(peer: Peer, kind: ResourceKind): string[] | undefined {
  if (peer.resources.length === 0) return undefined;
  const names = peer.resources.flatMap((resource) => {
    const { kind: named = kind, name } = splitResource(resource);
    return named === kind ? [name] : [];
  });
  return names.length > 0 ? names : undefined;
}

/** Whether the peer's resources allow this channel, namespace or provider. */
export function mayUse(peer: Peer, kind: ResourceKind, name: string): boolean {
  const allowed = allowedNames(peer, kind);
  return !allowed || includesName(allowed, name);
}

/** Checks a peer, and gives every field its one spelling. */
export function normalizePeer(peer: NewPeer): Peer {
  if (typeof peer.peer_id !== "string" || typeof (peer.enabled ?? true) !== "boolean") {
    throw new StowlineError("invalid_request", "A peer needs a peer_id, and its `enabled` is true or false.");
  }
  const display_name = peer.display_name ?? "";
  if (!/^\P{Cc}{0,256}$/u.test(display_name)) {
    throw new StowlineError("invalid_request", "A display name is one line of up to 256 characters.");
  }
  return {
    peer_id: checkName("peer", peer.peer_id),
    display_name,
    auth_token_hash: peer.auth_token_hash ? checkTokenHash(peer.auth_token_hash) : null,
    fingerprints: uniqueItems("fingerprints", peer.fingerprints, normalizePeerFingerprint).sort(),
    scopes: uniqueItems("scopes", peer.scopes, (scope) => checkScope(scope, SCOPES)),
    resources: uniqueItems("resources", peer.resources, checkResource),
    enabled: peer.enabled ?? true,
    ...groupsField(normalizeGroups(peer.groups)),
  };
}

/** Checks the names of groups, and gives the list its one spelling. */
export function normalizeGroups(groups: readonly string[] | undefined): string[] {
  return uniqueItems("groups", groups, (group) => composed(checkName("group", group))).sort();
}

/** The `groups` of a peer, to spread into it. */
export function groupsField(groups: readonly string[]): Pick<Peer, "groups"> {
  return groups.length > 0 ? { groups } : {};
}

/** The peer after a change, checked again. A field that the change leaves undefined keeps its value. */
export function applyChange(peer: Peer, change: PeerChange): Peer {
  const given = Object.fromEntries(Object.entries(change).filter(([, value]) => value !== undefined));
  return normalizePeer({ ...peer, ...given, peer_id: peer.peer_id });
}

/** A peer as it may be shown or audited. */
export function describePeer(
  { auth_token_hash, ...peer }: Peer,
): Omit<Peer, "auth_token_hash"> & { groups: readonly string[]; has_token: boolean } {
  return { ...peer, groups: peer.groups ?? [], has_token: auth_token_hash !== null };
}

function uniqueItems(field: string, items: readonly string[] = [], normalize: (item: string) => string): string[] {
  if (Array.isArray(items) && items.every((item) => typeof item === "string")) {
    return [...new Set(items.map(normalize))];
  }
  throw new StowlineError("invalid_request", `A peer's ${field} are a list of strings.`);
}

function checkTokenHash(text: string): string {
  const hex = /^(?:sha256:)?([0-9a-f]{64})$/.exec(text.trim().toLowerCase())?.[1];
  if (hex) return hex;
  // Not quoted, since it may be the token itself.
  throw new StowlineError(
    "invalid_request",
    "auth_token_hash is 64 hex digits, as `printf %s TOKEN | sha256sum` prints.",
  );
}
