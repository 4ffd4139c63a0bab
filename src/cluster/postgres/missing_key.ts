// A hub that lacks the cluster's key cannot write. So it tells the others by holding a lock, which ends with its process.
import type { Membership } from "../../store/database.ts";
import type { Reader } from "../../store/sql.ts";
import type { JobLocks } from "./job_locks.ts";

const lockOf = (hub: string): string => `missing key/${hub}`;

/** Shows to the other hubs whether this one lacks the key. A new connection has to show it again. */
export function showMissingKey(locks: JobLocks, hub: string, isMissing: boolean): void {
  if (isMissing) locks.takeFree([lockOf(hub)]);
  else locks.release(lockOf(hub));
}

/** The running hubs whose key file lacks the cluster's current key, in order. */
export function hubsLackingKey(reader: Reader, membership: Membership): string[] {
  return [...membership.hubsWith(reader, membership.runningHubs(reader).map(lockOf)).values()].sort();
}
