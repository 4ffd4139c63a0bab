import { hasCode } from "../../base/errors.ts";

/** The reason of a dead letter whose row does not open. */
export const DAMAGED = "Its stored content is damaged and does not open. Send it again, or restore a backup.";
/** The reason of a dead letter whose large payload is gone. */
export const SPOOL_LOST = "Its spool file is missing. Send it again, or restore a backup.";

/** True if the error means that one stored message is damaged, and not that the store has failed. */
export function isDamage(error: unknown): boolean {
  return hasCode(error, "decryption", "serialization", "not_found");
}

/** What `open` gives, or undefined if it meets a damaged message. */
export function unlessDamaged<T>(open: () => T): T | undefined {
  try {
    return open();
  } catch (error) {
    if (isDamage(error)) return undefined;
    throw error;
  }
}
