// The other process of the cache trial: it changes a peer as `stowline peer update` does.
import type { Services } from "../../../src/app/services.ts";
import { openNodeStore } from "../../harness/store.ts";
import { serve } from "../rpc.ts";

let services: Services;

const calls = {
  open: async (config: string): Promise<void> => void (services = await openNodeStore(config, "command")),
  /** The milliseconds that the write itself took. */
  async rename({ peerId, name }: { peerId: string; name: string }): Promise<number> {
    const startMs = performance.now();
    await services.peers.updatePeer(peerId, { display_name: name }, "bench");
    return performance.now() - startMs;
  },
};

export type PeerWriterCalls = typeof calls;

await serve(calls);
