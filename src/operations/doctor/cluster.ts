// The doctor's steps for a hub on PostgreSQL.
import { plural } from "../../base/text/text.ts";
import { formatSize } from "../../base/text/units.ts";
import { describeCluster } from "../../cluster/postgres/describe.ts";
import { requireNoMove } from "../../cluster/postgres/move/move_record.ts";
import type { Config } from "../../config/schema.ts";
import { standbyProblems } from "../../health/hub_problems.ts";
import { problemText } from "../../health/problem.ts";
import type { Store } from "../../store/open.ts";
import type { Observation } from "../checklist.ts";
import { type ExaminedCluster, requirePrimary, serverWarnings, whyNoStore } from "../cluster/examine.ts";

export function checkClusterDatabase(cluster: ExaminedCluster, { storage }: Config): Observation {
  requirePrimary(cluster);
  const { store, primary, isNew } = cluster;
  if (!store && !isNew && !storage.upgrade) throw new Error(whyNoStore(cluster));
  if (!store) return { warning: whyNoStore(cluster) };
  requireNoMove(store.db.reader);
  const [stalled] = standbyProblems(store.db.membership!.lacksStandby(store.db.reader));
  if (stalled) throw new Error(problemText(stalled));
  const { hubs, key_version } = describeCluster(store);
  const { version, address, tls } = primary!;
  const found = `PostgreSQL ${version} at ${address} is the primary, ${tls ? "with" : "without"} TLS, and opens with ` +
    `key version ${key_version}. It has ${plural(hubs.filter(({ running }) => running).length, "running hub")}.`;
  const warnings = serverWarnings(cluster);
  return warnings.length > 0 ? { warning: [found, ...warnings].join(" ") } : found;
}

export function checkClusterSpace(store: Store | undefined): Observation {
  if (!store) return { skipped: "The cluster's tables are not open." };
  const { used_bytes, max_bytes } = describeCluster(store);
  const quota = max_bytes > 0 ? `, and cluster.max_bytes is ${formatSize(max_bytes)}` : "";
  const used = `The cluster's tables take ${formatSize(used_bytes)}${quota}.`;
  if (!store.db.space.isNearlyFull()) return `${used} PostgreSQL does not say how much of its disk is free.`;
  throw new Error(
    `The cluster is full, and refuses new messages. ${used} Give it more, or make room: ` +
      "deliver the backlog, consume the inbox, or purge dead letters.",
  );
}
