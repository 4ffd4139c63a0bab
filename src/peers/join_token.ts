import * as v from "valibot";
import { fromBase64, toBase64Url, utf8 } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";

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

/** The token as one word that can be pasted. It is encoded, not encrypted. */
export function encodeJoinToken(fields: JoinToken): string {
  return `stowline${VERSION}.${toBase64Url(utf8(JSON.stringify(fields)))}`;
}

/** Reads a pasted token, and throws with advice if it is cut short or from a newer release. */
export function decodeJoinToken(text: string): JoinToken {
  // Mail and terminals break long lines.
  const [, version, body = ""] = /^stowline(\d+)\.(.*)$/.exec(text.replace(/\s/g, "")) ?? [];
  if (version !== undefined && Number(version) !== VERSION) {
    throw new StowlineError(
      "invalid_request",
      `This join token has version ${version}. Use a newer stowline on this machine.`,
    );
  }
  try {
    return v.parse(Fields, JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(fromBase64(body))));
  } catch {
    throw new StowlineError(
      "invalid_request",
      "This is not a whole join token. Copy it again from `stowline peer add NAME --agent` on the hub; it starts with " +
        `"stowline${VERSION}.".`,
    );
  }
}
