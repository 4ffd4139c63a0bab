import type { PostgresStore } from "../cluster/postgres/open.ts";
import { TunnelTable } from "../cluster/postgres/tunnel_table.ts";
import type { OtherHubs } from "../tunnel/hub/other_hubs.ts";
import { listenWhileUp } from "../tunnel/hub/while_up.ts";
import type { TunnelEnd } from "../tunnel/tunnel_end.ts";
import type { Services } from "./services.ts";

/** Starts a hub on PostgreSQL. It takes agents only while the database is there. */
export async function startAmongHubs(
  { config, local, runtime: { clock, log } }: Services,
  start: (otherHubs: OtherHubs) => Promise<TunnelEnd>,
): Promise<TunnelEnd> {
  const { db, link } = local.store as PostgresStore;
  await using undo = new AsyncDisposableStack();
  const tunnels = undo.use(new TunnelTable(db, link));
  const address = config.tunnel.listen;
  const end = await listenWhileUp({ store: db.membership!, address, clock, log, start: () => start(tunnels) });
  undo.defer(() => end.stop());
  const started = undo.move();
  return { ...end, stop: () => started.disposeAsync() };
}
