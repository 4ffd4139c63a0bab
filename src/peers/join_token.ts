import { Buffer } from "node:buffer";
import * as v from "valibot";
import { toBase64Url, utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import type { OwnPeerRecord } from "./own_peer.ts";

const VERSION = 1;

const Fields = v.object({
  url: v.pipe(v.string(), v.url()),
  /** Null when the hub is behind a TLS proxy, whose certificate is verified against a CA. */
  fingerprint: v.nullable(v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/))),
  peer_id: v.string(),
  token: v.string(),
  /** Seals offline bundles between this agent and its hub. In hex. */
  bundle_key: v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/)),
});

/** All that an agent needs to reach its hub. It is a secret. */
export type JoinToken = v.InferOutput<typeof Fields>;

/** The record that an agent keeps of its join token. */
export function ownPeerFromJoinToken({ url, peer_id, token, fingerprint, bundle_key }: JoinToken): OwnPeerRecord {
  return { id: peer_id, token, pins: fingerprint ? [fingerprint] : [], bundleKey: bundle_key, hubUrl: url };
}

/** The token as one word that can be pasted. It is encoded, not encrypted. */
export function encodeJoinToken(fields: JoinToken): string {
  return `stowline${VERSION}.${toBase64Url(utf8(JSON.stringify(fields)))}`;
}

/**
 * Finds the token in a text: alone, in quotes, or in what `peer add --agent` printed, as text or JSON. Throws with
 * advice if it is cut short or from a newer release, or if there are several.
 */
export function decodeJoinToken(text: string): JoinToken {
  // Mail and terminals break long lines, and a reply puts > before each.
  const unbroken = text.replace(/^[ >]+/gm, "").replace(/[\s\u00ad\u200b]/g, "");
  const candidates = [...unbroken.matchAll(/stowline(\d+)\.(?=([\w+/-]*))/g)];
  const tokens = candidates.flatMap(([, version, body]) => Number(version) === VERSION ? readFields(body!) ?? [] : []);
  const count = new Set(tokens.map(encodeJoinToken)).size;
  if (count === 1) return tokens[0]!;
  if (count > 1) throw invalid(`This text holds ${count} join tokens. Keep only the one for this agent.`);
  const version = candidates.map(([, version]) => Number(version)).find((version) => version !== VERSION);
  if (version !== undefined) {
    throw invalid(`This join token has version ${version}. Use a newer stowline on this machine.`);
  }
  throw invalid(
    "This is not a whole join token. Copy it again from `stowline peer add NAME --agent` on the hub; it starts with " +
      `"stowline${VERSION}.".`,
  );
}

/** The fields at the start of a token's body. Words that followed the token may have run into it. */
function readFields(body: string): JoinToken | undefined {
  const json = Buffer.from(body, "base64url").toString();
  for (const { index } of json.matchAll(/}/g)) {
    try {
      return v.parse(Fields, JSON.parse(json.slice(0, index + 1)));
    } catch {
      // That brace was inside a value.
    }
  }
  return undefined;
}

function invalid(message: string): StowlineError {
  return new StowlineError("invalid_request", message);
}
