// How an agent enrols by the join token in its config.
import { messageOf } from "../base/errors.ts";
import { statIfPresent } from "../base/files/io.ts";
import { readTextFile } from "../base/text/text.ts";
import type { Mistake } from "../config/mistakes.ts";
import { NO_TUNNEL } from "../config/parse.ts";
import type { Config } from "../config/schema.ts";
import { sha256Hex } from "../crypto/hash.ts";
import { decodeJoinToken, encodeJoinToken, ownPeerFromJoinToken } from "../peers/join_token.ts";
import { type OwnPeerRecord, siteNameOf } from "../peers/own_peer.ts";

/**
 * What has to change in the node's own record, if anything. A token counts once: it does not undo a later `stowline
 * join`, nor the pins that the agent has learnt since.
 */
export function planEnrolment(config: Config, self: OwnPeerRecord, mistakes: Mistake[]): OwnPeerRecord | undefined {
  if (config.role === "hub") return undefined;
  const { join, join_file, url, plaintext } = config.tunnel;
  const path = ["tunnel", join_file ? "join_file" : "join"];
  const isEnrolled = Boolean(url ? self.id : self.hubUrl);
  try {
    const text = join_file ? readJoinFile(join_file, isEnrolled) : join ?? "";
    if (text.trim() === "" && (isEnrolled || !join_file)) {
      if (!url && !self.hubUrl) mistakes.push(NO_TUNNEL);
      return undefined;
    }
    const token = decodeJoinToken(text);
    if (!url && !plaintext && token.url.startsWith("http:")) {
      const text = "this join token has an http:// URL, which sends messages unencrypted. Set tunnel.plaintext = true.";
      mistakes.push({ path, text });
    }
    const joinDigest = sha256Hex(encodeJoinToken(token));
    if (joinDigest === self.joinDigest) return undefined;
    return { ...ownPeerFromJoinToken(token, self.id ?? siteNameOf(config)), joinDigest };
  } catch (error) {
    mistakes.push({ path, text: `${path.join(".")}: ${messageOf(error)}` });
    return undefined;
  }
}

function readJoinFile(file: string, isEnrolled: boolean): string {
  if (isEnrolled && !statIfPresent(file)) return "";
  return readTextFile(
    file,
    "invalid_config",
    "Save there what `stowline peer add NAME --agent` prints on the hub, or `stowline fleet token`.",
  );
}
