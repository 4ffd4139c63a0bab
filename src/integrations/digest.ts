import { createHash } from "node:crypto";
import type { SinkMessage } from "./contract.ts";

/** A SHA-256 in hex. Each part goes in with its length, so that no two lists of parts are alike. */
export function digestOf(...parts: (string | Uint8Array)[]): string {
  const hash = createHash("sha256");
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest("hex");
}

/** A name for a message that is the same at each try. Unlike the message's id, two senders never share one. */
export function messageKey({ from, id }: Pick<SinkMessage, "from" | "id">): string {
  return digestOf(from, id).slice(0, 32);
}
