import { type ChannelPolicy, differingKeys, policyFrom } from "./channel_keys.ts";

const USE_POSTGRES = "Run the hubs on PostgreSQL, or use a single hub.";

/** For each key that NATS cannot keep: why not, and the flag that undoes it. */
const NOT_ON_NATS: Partial<Record<keyof ChannelPolicy, readonly [why: string, undo: string]>> = {
  max_bytes: [
    "NATS does not count bytes by channel. Limit the whole cluster with cluster.max_bytes.",
    "--max-bytes none",
  ],
  consumers: [`its inbox in NATS gives each message to one consumer. ${USE_POSTGRES}`, "--consumers none"],
  ordered: [`its inbox in NATS hands out each lane in order. ${USE_POSTGRES}`, "--ordered"],
  keep_ms: [`NATS holds no history of finished messages. ${USE_POSTGRES}`, "--keep none"],
  confirm: [`NATS cannot store an outcome in one step with an ack. ${USE_POSTGRES}`, "--no-confirm"],
};

/** A channel's key that a hub on NATS refuses. */
export interface ClusterRefusal {
  /** As a config spells it. */
  readonly key: string;
  readonly text: string;
  /** The flag of `channel update` that sets the key back. */
  readonly undo: string;
}

/** Why a hub on NATS cannot keep this policy, or undefined if it can. */
export function whyNotInCluster(policy: Partial<ChannelPolicy>): ClusterRefusal | undefined {
  const key = differingKeys(policyFrom(({ field }) => policy[field])).find(({ field }) => field in NOT_ON_NATS);
  if (!key) return undefined;
  const [why, undo] = NOT_ON_NATS[key.field]!;
  const setting = policy[key.field] === false ? `${key.name} = false` : key.name;
  return { key: key.name, text: `A hub in a cluster cannot keep a channel's ${setting}, because ${why}`, undo };
}
