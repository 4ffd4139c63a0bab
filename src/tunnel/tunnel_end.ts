import type { Address } from "../base/text/address.ts";

/** This node's end of the tunnel, whether it is an agent or a hub. */
export interface TunnelEnd {
  /** Where a hub listens. */
  readonly address?: Address;
  /** Takes up a change to the certificates, the pins or the credentials. */
  refresh(): void;
  stop(): Promise<void>;
}
