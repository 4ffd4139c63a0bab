// Loaded only when cluster.url is set.
import { JobLocks } from "../cluster/postgres/job_locks.ts";
import type { PostgresStore } from "../cluster/postgres/open.ts";
import { Placement } from "../integrations/running/placement.ts";
import type { LocalStores } from "./local_stores.ts";

/** This hub's share of the cluster's integrations. */
export function placementOf({ store, integrationStates }: LocalStores): Placement {
  const { db, link } = store as PostgresStore;
  return new Placement(db.membership!.hub, new JobLocks(link, db.reader), integrationStates, () => !store.lacksKey!());
}
