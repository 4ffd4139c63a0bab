import { StowlineError } from "../base/errors.ts";
import type { History } from "../messages/history/history.ts";
import type { Services } from "./services.ts";

/** The node's history. Its code is loaded at the first call, so that a node on which nobody searches pays nothing. */
export async function openHistory({ local, cluster }: Pick<Services, "local" | "cluster">): Promise<History> {
  if (cluster) {
    throw new StowlineError(
      "invalid_request",
      "A cluster on NATS keeps no history. Search on the agents, run the hubs on PostgreSQL, or use a single hub.",
    );
  }
  const { SqliteHistory } = await import("../messages/history/sqlite_history.ts");
  const { store, channels, audit, outbox, inbox } = local;
  const { intake, keptFiles } = outbox;
  return new SqliteHistory({ store, channels, audit, inbox, outbox, intake, keptFiles });
}
