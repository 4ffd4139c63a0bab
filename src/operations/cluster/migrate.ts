import { connectToCluster, postgresSettings } from "../../app/postgres_store.ts";
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { SqliteAuditLog } from "../../audit/audit_log.ts";
import { StowlineError } from "../../base/errors.ts";
import { surveyServers } from "../../cluster/postgres/survey.ts";
import type { Config } from "../../config/schema.ts";
import { requirePrimary } from "./examine.ts";

/** Lists a cluster's pending migrations, or applies them. It cannot take a backup, and so has to be told to take none. */
export async function migrateCluster(
  config: Config,
  runtime: Runtime,
  { actor, dryRun, backup }: { actor: string; dryRun: boolean; backup?: string | false },
): Promise<Record<"pending" | "applied", readonly string[]>> {
  const survey = await surveyServers(postgresSettings(config));
  requirePrimary(survey);
  const pending = survey.pendingMigrations;
  if (dryRun || pending.length === 0) return { pending, applied: [] };
  if (backup !== false && !survey.isNew) {
    const advice = "Back it up with PostgreSQL's own tools, and then run `stowline migrate --no-backup`.";
    throw new StowlineError("invalid_request", `The cluster's database needs ${pending.join(", ")}. ${advice}`);
  }
  const upgrading = { ...config, storage: { ...config.storage, upgrade: true } };
  const store = await connectToCluster(upgrading, pathsOf(config), runtime, false);
  await new SqliteAuditLog(store)
    .append({ actor, action: "store.migrate", subject: "schema", after: pending })
    .finally(() => store.close());
  return { pending: [], applied: pending };
}
