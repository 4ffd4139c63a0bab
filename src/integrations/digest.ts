import { createHash } from "node:crypto";
import type { SinkMessage } from "./contract.ts";

/** A SHA-256 in hex. Each part goes in with its length, so that no two lists of parts are alike. */
export function digestOf(...parts: (string | Uint8Array)[]): string {
  const hash = createHash("sha256");
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest("hex");
}

/** The same at each try, and unlike a message's id never shared by two senders. */
export function parcelKey({ from, id }: Pick<SinkMessage, "from" | "id">): string {
  return digestOf(from, id).slice(0, 32);
}
