import { AuditRetention } from "../audit/audit_retention.ts";
import { StowlineError } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { recoverMailboxes, UpkeepLoop } from "../messages/upkeep_loop.ts";
import type { LocalStores } from "./local_stores.ts";

/** What a node does once, before it serves: checks the invariants, and undoes what the last one left half done. */
export async function recover({ store, channels, outbox, inbox, links }: LocalStores, log: Log): Promise<void> {
  const flaw = channels.verify();
  if (flaw) throw new StowlineError("bad_schema", flaw);
  await recoverMailboxes(store, [outbox.upkeep, inbox.upkeep], log);
  await links.recover();
}

/** Starts the running node's chores. Returns the way to stop them. */
export function startUpkeep({ store, outbox, inbox, audit }: LocalStores, log: Log): () => Promise<void> {
  const loop = new UpkeepLoop(store, [outbox.upkeep, inbox.upkeep], [new AuditRetention(store, audit)], log);
  return () => loop.stop();
}
