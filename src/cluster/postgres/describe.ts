import { HubPins } from "../../peers/hub_pins.ts";
import type { Store } from "../../store/open.ts";
import { postgresSql } from "./dialect.ts";
import { selectMove } from "./move/move_record.ts";

const selectRunning = postgresSql(
  `SELECT hub, (SELECT count(*) FROM tunnels WHERE member = id) AS tunnels FROM members
   WHERE hub IS NOT NULL AND is_running(id)`,
  [],
  { hub: "text", tunnels: "int" },
);

/** What a cluster's tables say of it. */
export interface ClusterDescription {
  /** Those that run, and those that have run and are not forgotten. */
  readonly hubs: readonly { readonly name: string; readonly running: boolean; readonly tunnels: number }[];
  readonly used_bytes: number;
  readonly max_bytes: number;
  readonly key_version: number;
  readonly hubs_lacking_key: readonly string[];
  readonly unfinished_move: boolean;
}

export function describeCluster(store: Store): ClusterDescription {
  const { db: { reader, space }, keys } = store;
  const running = reader.all(selectRunning).map(({ hub, tunnels }) => ({ name: hub, running: true, tunnels }));
  const stopped = [...new HubPins(store).read().keys()]
    .filter((hub) => !running.some(({ name }) => name === hub))
    .map((name) => ({ name, running: false, tunnels: 0 }));
  const { databaseBytes, spoolBytes, maxBytes } = space.usage();
  return {
    hubs: [...running, ...stopped].sort((a, b) => a.name < b.name ? -1 : 1),
    used_bytes: databaseBytes + spoolBytes,
    max_bytes: maxBytes,
    key_version: keys.keyring.version,
    hubs_lacking_key: store.hubsLackingKey!(),
    unfinished_move: reader.get(selectMove)?.finished === 0,
  };
}
