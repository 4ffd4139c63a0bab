import { type JetStreamClient, StorageType } from "@nats-io/jetstream";
import { NO_BYTES } from "../../../base/bytes/bytes.ts";
import type { ClusterOptions } from "../options.ts";

/** How long a hub that has won, and then died, keeps the others from a record. */
const HOLD_NS = 2e9;
const ANSWER_WITHIN_MS = 1500;
const REST_MS = 2000;

/**
 * Settles a race of two writes before it reaches a replicated stream. That stream would refuse the loser too, but a 2.9
 * server that crashes soon after a refusal replays its log wrongly, and comes back with other data than its fellows.
 * This is one stream with one replica, which holds nothing. Writes go on without it while its server is down.
 */
export class Arbiter {
  #restUntilMs = 0;

  constructor(private readonly options: ClusterOptions) {}

  /** False if another writer has just asked for the same. */
  async grants(client: JetStreamClient, msgID: string): Promise<boolean> {
    const { name, clock, replicas } = this.options;
    if (replicas === 1 || clock.monotonicMs() < this.#restUntilMs) return true;
    try {
      const ack = await client.publish(`${name}.races`, NO_BYTES, { msgID, timeout: ANSWER_WITHIN_MS, retries: 1 });
      return !ack.duplicate;
    } catch {
      if (clock.monotonicMs() >= this.#restUntilMs) void createArbiter(client, name);
      this.#restUntilMs = clock.monotonicMs() + REST_MS;
      return true;
    }
  }
}

/** Creates the arbiter's stream if it is missing. Never fails. */
export async function createArbiter(client: JetStreamClient, name: string): Promise<void> {
  const config = { subjects: [`${name}.races`], storage: StorageType.File, max_msgs: 1, duplicate_window: HOLD_NS };
  await client.jetstreamManager(false).then(({ streams }) => streams.add({ ...config, name: `${name}-races` }))
    .catch(() => {});
}
