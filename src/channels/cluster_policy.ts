import type { ChannelPolicy } from "./channel_keys.ts";

/** Why a hub on NATS cannot keep this policy, or undefined if it can. */
export function whyNotInCluster({ max_bytes }: Partial<ChannelPolicy>): string | undefined {
  if (typeof max_bytes !== "number") return undefined;
  return "A hub in a cluster cannot keep a channel's max_bytes, because NATS does not count bytes by channel. " +
    "Limit the whole cluster with cluster.max_bytes.";
}
