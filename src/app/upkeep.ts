import { AuditRetention } from "../audit/audit_retention.ts";
import { StowlineError } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { GapResender } from "../messages/gaps/gap_resender.ts";
import { recoverMailboxes, UpkeepLoop } from "../messages/upkeep_loop.ts";
import type { LocalStores } from "./local_stores.ts";

/** What a node does once, before it serves: checks the invariants, and undoes what the last one left half done. */
export async function recover(local: LocalStores, log: Log): Promise<void> {
  const { store, channels, outbox, inbox, historyUpkeep, links } = local;
  const flaw = channels.verify();
  if (flaw) throw new StowlineError("bad_schema", flaw);
  await recoverMailboxes(store, [outbox.upkeep, inbox.upkeep, historyUpkeep], log);
  await links.recover();
}

/** Starts the running node's chores. Returns the way to stop them. */
export function startUpkeep(local: LocalStores, log: Log): () => Promise<void> {
  const { store, outbox, inbox, historyUpkeep, outcomeReports, audit } = local;
  const chores = [outbox.upkeep, inbox.upkeep, new GapResender(local), historyUpkeep];
  const loop = new UpkeepLoop(store, chores, [outcomeReports, new AuditRetention(store, audit)], log);
  return () => loop.stop();
}
