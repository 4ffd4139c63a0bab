import type { Runtime } from "../../app/runtime.ts";
import { AuditChain } from "../../audit/audit_chain.ts";
import { StowlineError } from "../../base/errors.ts";
import { channelsFlaw } from "../../channels/sqlite_channels.ts";
import type { Config } from "../../config/schema.ts";
import { counterFlaws } from "../../messages/table/lane_counters.ts";
import { selectFinished } from "../../store/snapshot.ts";
import { payloadFlaws } from "../../store/verify.ts";
import { type CheckReport, type CheckResult, gather, skipped, valueFlaws } from "../check.ts";
import { examineCluster, whyNoStore } from "./examine.ts";

const RESTORE = "Purge those messages, store those values again, or restore the database.";

/** Checks what PostgreSQL cannot know: the counters, the audit chain, the seals and the large payloads. */
export async function checkCluster(config: Config, runtime: Runtime): Promise<CheckReport> {
  const { store, ...survey } = await examineCluster(config, runtime);
  if (!store) throw new StowlineError("unavailable", whyNoStore(survey));
  await using undo = new AsyncDisposableStack();
  undo.defer(store.close);
  const { db, keys, spool: { medium } } = store;
  const values = await gather("values", () => valueFlaws(db.reader, keys));
  const checks: CheckResult[] = [
    skipped("integrity"),
    await gather("channels", () => [db.snapshot(channelsFlaw)]),
    await gather("counters", () => db.snapshot(counterFlaws)),
    skipped("rows"),
    await gather("audit", async () => [(await new AuditChain(keys).verify(db)).problem]),
    { ...values, advice: values.advice && RESTORE },
    await gather(
      "spool",
      () =>
        payloadFlaws(db.reader, keys.cipher, medium, (name) => medium.isPresent(name), db.reader.all(selectFinished)),
    ),
  ];
  return { ok: checks.every(({ status }) => status !== "failed"), checks, pending_migrations: [] };
}
