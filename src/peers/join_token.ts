import { Buffer } from "node:buffer";
import * as v from "valibot";
import { toBase64Url, utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { NOT_ENROLLING, type OwnPeerRecord } from "./own_peer.ts";

const HUB_FIELDS = {
  url: v.pipe(v.string(), v.url()),
  /** Null when the hub is behind a TLS proxy, whose certificate is verified against a CA. */
  fingerprint: v.nullable(v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/))),
};
const SiteFields = v.object({
  ...HUB_FIELDS,
  peer_id: v.string(),
  token: v.string(),
  /** Seals offline bundles between this agent and its hub. In hex. */
  bundle_key: v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/)),
});
const FleetFields = v.object({ ...HUB_FIELDS, fleet_token: v.string() });

// A fleet token has a version of its own, so that an older release says that it is too old.
const SITE_VERSION = 1;
const FLEET_VERSION = 2;
const FIELDS_BY_VERSION = new Map<number, v.GenericSchema<JoinToken>>([
  [SITE_VERSION, SiteFields],
  [FLEET_VERSION, FleetFields],
]);

/** All that an agent needs to reach its hub: its own credentials, or a fleet token to trade for them. It is a secret. */
export type JoinToken = v.InferOutput<typeof SiteFields> | v.InferOutput<typeof FleetFields>;

/** True for a token that many sites share. */
export function isFleetJoinToken(join: JoinToken): join is v.InferOutput<typeof FleetFields> {
  return "fleet_token" in join;
}

/**
 * What a join token changes in an agent's record. After a fleet token the agent keeps any credentials that it has, and
 * goes by `name` until the hub has answered.
 */
export function ownPeerFromJoinToken(join: JoinToken, name?: string): OwnPeerRecord {
  const hub = { pins: join.fingerprint ? [join.fingerprint] : [], hubUrl: join.url };
  if (isFleetJoinToken(join)) return { ...hub, id: name, fleetToken: join.fleet_token };
  return { ...hub, id: join.peer_id, token: join.token, bundleKey: join.bundle_key, ...NOT_ENROLLING };
}

/** The token as one word that can be pasted. It is encoded, not encrypted. */
export function encodeJoinToken(fields: JoinToken): string {
  const version = isFleetJoinToken(fields) ? FLEET_VERSION : SITE_VERSION;
  return `stowline${version}.${toBase64Url(utf8(JSON.stringify(fields)))}`;
}

/**
 * Finds the token in a text: alone, in quotes, or in what `peer add --agent` printed, as text or JSON. Throws with
 * advice if it is cut short or from a newer release, or if there are several.
 */
export function decodeJoinToken(text: string): JoinToken {
  // Mail and terminals break long lines, and a reply puts > before each.
  const unbroken = text.replace(/^[ >]+/gm, "").replace(/[\s\u00ad\u200b]/g, "");
  const candidates = [...unbroken.matchAll(/stowline(\d+)\.(?=([\w+/-]*))/g)];
  const tokens = candidates.flatMap(([, version, body]) => readFields(Number(version), body!) ?? []);
  const count = new Set(tokens.map(encodeJoinToken)).size;
  if (count === 1) return tokens[0]!;
  if (count > 1) throw invalid(`This text holds ${count} join tokens. Keep only the one for this agent.`);
  const versions = candidates.map(([, version]) => Number(version));
  const version = versions.find((version) => !FIELDS_BY_VERSION.has(version));
  if (version !== undefined) {
    throw invalid(`This join token has version ${version}. Use a newer stowline on this machine.`);
  }
  if (versions.includes(FLEET_VERSION)) {
    throw invalid(
      "This is not a whole fleet token. Copy it again, or make another with `stowline fleet token` on the hub.",
    );
  }
  throw invalid(
    "This is not a whole join token. Copy it again from `stowline peer add NAME --agent` on the hub; it starts with " +
      `"stowline${SITE_VERSION}.".`,
  );
}

/** The fields at the start of a token's body. Words that followed the token may have run into it. */
function readFields(version: number, body: string): JoinToken | undefined {
  const fields = FIELDS_BY_VERSION.get(version);
  if (!fields) return undefined;
  const json = Buffer.from(body, "base64url").toString();
  for (const { index } of json.matchAll(/}/g)) {
    try {
      return v.parse(fields, JSON.parse(json.slice(0, index + 1)));
    } catch {
      // That brace was inside a value.
    }
  }
  return undefined;
}

function invalid(message: string): StowlineError {
  return new StowlineError("invalid_request", message);
}
