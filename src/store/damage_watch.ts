import { MIB } from "../base/bytes/bytes.ts";
import { messageOf } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { DAY_MS } from "../base/text/units.ts";
import { sleep } from "../base/time/clock.ts";
import { Connection } from "./connection.ts";
import { openToInspect, type Store } from "./open.ts";
import type { StorePaths } from "./paths.ts";
import { schemaFlaws } from "./schema.ts";
import { firstFinding } from "./verify.ts";

const GLANCE_EVERY_MS = 10_000;
// Reading more than this would hold up the event loop, so another thread does it, and not while the node is starting.
const MAX_INLINE_BYTES = 16 * MIB;
const FIRST_LARGE_SCAN_MS = 10 * 60_000;
const INTEGRITY_QUERY = "SELECT integrity_check FROM pragma_integrity_check WHERE integrity_check != 'ok'";

/** Queries that each give a sentence if they find damage, and no row otherwise. */
export interface DamageQueries {
  /** Cheap for a store of any size. */
  readonly glance: readonly string[];
  /** These may read every row. */
  scan(): readonly string[];
}

/**
 * Looks for the damage that raises no error, such as an index that has lost its way to some rows: at a glance every ten
 * seconds, and in every page at the start and once a day. What it finds goes into the damage log.
 */
export async function watchForDamage(
  store: Store,
  queries: DamageQueries,
  log: Log,
  signal: AbortSignal,
): Promise<void> {
  const { clock, damage, reader } = store.db;
  let scanDueMs = clock.monotonicMs() + (isLarge(store) ? FIRST_LARGE_SCAN_MS : 0);
  let lastFailure = "";
  for (; !signal.aborted; await sleep(clock, GLANCE_EVERY_MS, signal)) {
    try {
      let finding: string | undefined;
      if (clock.monotonicMs() >= scanDueMs) {
        scanDueMs = clock.monotonicMs() + DAY_MS;
        finding = schemaFlaws(reader)[0] ?? await scan(store, [INTEGRITY_QUERY, ...queries.scan()], signal);
      }
      finding ??= firstFinding(reader, queries.glance);
      if (finding) damage.report({ finding, tables: [] });
    } catch (failure) {
      const error = messageOf(failure);
      if (error !== lastFailure && !signal.aborted) log.warn("could not look for damage; will try again", { error });
      lastFailure = error;
    }
  }
}

/** The first damage in the pages of a closed store that is small enough to read at once. */
export function scanIfSmall(paths: StorePaths): string | undefined {
  if (Deno.statSync(paths.database).size > MAX_INLINE_BYTES) return undefined;
  using connection = openToInspect(paths);
  return firstFinding(connection, [INTEGRITY_QUERY]) ?? schemaFlaws(connection)[0];
}

function isLarge({ db }: Store): boolean {
  return db.space.usage().databaseBytes > MAX_INLINE_BYTES;
}

async function scan(store: Store, queries: readonly string[], signal: AbortSignal): Promise<string | undefined> {
  const { database } = store.paths;
  if (isLarge(store)) return await (await import("./worker.ts")).firstFindingInWorker(database, queries, signal);
  // A connection of its own reads from the disk, and gives its cache back.
  using connection = new Connection(database, true);
  connection.onDamage = (error) => store.db.damage.report(error);
  return firstFinding(connection, queries);
}
