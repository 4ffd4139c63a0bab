import { hasCode } from "../base/errors.ts";
import type { PostgresStore } from "../cluster/postgres/open.ts";
import { TunnelTable } from "../cluster/postgres/tunnel_table.ts";
import { HubPins } from "../peers/hub_pins.ts";
import type { OtherHubs } from "../tunnel/hub/other_hubs.ts";
import { listenWhileUp } from "../tunnel/hub/while_up.ts";
import type { TunnelEnd } from "../tunnel/tunnel_end.ts";
import type { Services } from "./services.ts";

/**
 * Starts a hub on PostgreSQL. It takes agents only while the database is there, and it has the cluster's key. `filePin`
 * gives the fingerprint of the pair that it has proved from its own files.
 */
export async function startAmongHubs(
  { config, local, runtime: { clock, log } }: Services,
  start: (otherHubs: OtherHubs, filePins: () => string[]) => Promise<TunnelEnd>,
  filePin: () => string | undefined,
): Promise<TunnelEnd> {
  const { db, link } = local.store as PostgresStore;
  await using undo = new AsyncDisposableStack();
  const tunnels = undo.use(new TunnelTable(db, link));
  const pins = new HubPins(local.store);
  let filePins: string[] = [];
  let end: TunnelEnd | undefined = undefined;
  undo.defer(pins.follow((all) => {
    filePins = all;
    end?.refresh();
  }));
  end = await listenWhileUp({
    store: {
      get isUp(): boolean {
        return db.membership!.isUp && !local.store.lacksKey!();
      },
      onUpOrDown: (listener) => db.membership!.onUpOrDown(listener),
    },
    address: config.tunnel.listen,
    clock,
    log,
    start: () => start(tunnels, () => filePins),
    // A hub with a full database has to start, so that messages can leave.
    sharePin: () =>
      pins.share(db.membership!.hub, filePin() ?? null).catch((error) => {
        if (!hasCode(error, "store_full")) throw error;
      }),
  });
  undo.defer(() => end?.stop());
  const started = undo.move();
  return { ...end, stop: () => started.disposeAsync() };
}
