import type { TunnelEnd } from "../tunnel/tunnel_end.ts";
import { listenWhileUp } from "../tunnel/hub/while_up.ts";
import type { Services } from "./services.ts";

/** Starts a hub of a cluster. `filePin` gives the fingerprint of the pair that it has proved from its own files. */
export function startWhileUp(
  { config, cluster, runtime: { clock, log } }: Services,
  start: () => Promise<TunnelEnd>,
  filePin: () => string | undefined,
): Promise<TunnelEnd> {
  const { stores } = cluster!;
  const sharePin = (): Promise<void> => stores.self.setFilePin(stores.storage.hubId, filePin());
  return listenWhileUp({ store: stores, address: config.tunnel.listen, clock, log, start, sharePin });
}
