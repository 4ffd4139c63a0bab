import { DiscardPolicy, RetentionPolicy, StorageType, type StreamConfig } from "@nats-io/jetstream";
import { Kvm } from "@nats-io/kv";
import { Objm } from "@nats-io/obj";
import { StowlineError } from "../../../base/errors.ts";
import { createArbiter } from "../storage/arbiter.ts";
import { type Nats, type NatsSession, NO_STREAM, refusedWith } from "./nats.ts";
import type { ClusterOptions } from "../options.ts";

/** Every stored record of the message stream, and its limit, is a multiple of this. See `Blobs`. */
export const RECORD_UNIT_BYTES = 128;
/** Not for repeated messages: it only has to outlast a race of two writes. See `Nats.publish`. */
const MIN_DUPLICATE_WINDOW_NS = 60e9;
const BUCKETS = ["peers", "lanes", "links", "index"] as const;
/** The key-value buckets that a cluster keeps. */
export type BucketName = (typeof BUCKETS)[number];

/** The name of the stream that holds the blobs of messages. */
export const messageStream = (name: string): string => `${name}-messages`;
/** The name of the object store that holds large payloads. */
export const objectBucket = (name: string): string => `${name}-large`;
/** The name of the stream behind the object store. */
export const objectStream = (name: string): string => `OBJ_${objectBucket(name)}`;
/** The name of the stream that holds room for when NATS is full. See `Reserve`. */
export const reserveStream = (name: string): string => `${name}-reserve`;
/** The name of the stream behind a key-value bucket. */
export const bucketStream = (name: string, bucket: BucketName): string => `KV_${name}-${bucket}`;

/** The names of all the streams that hold a cluster's data. */
export function allStreams(name: string): string[] {
  return [messageStream(name), objectStream(name), ...BUCKETS.map((bucket) => bucketStream(name, bucket))];
}

/** Creates what is missing, and refuses a stream that someone has set to lose messages. Any hub may, at any time. */
export async function ensureStreams(nats: Nats, { name, replicas, maxBytes }: ClusterOptions): Promise<void> {
  const storage = StorageType.File;
  const max_bytes = maxBytes > 0 ? maxBytes - maxBytes % RECORD_UNIT_BYTES : -1;
  const ensure = (stream: string, create: (session: NatsSession) => Promise<unknown>): Promise<StreamConfig> =>
    nats.call(async (session) => {
      if (replicas > 1 && !session.connection.info?.cluster) {
        throw new StowlineError("invalid_config", "This NATS server is in no cluster. Set cluster.replicas = 1.");
      }
      const { config } = await session.manager.streams.info(stream).catch(async (error) => {
        if (!refusedWith(error, NO_STREAM)) throw error;
        if (replicas > 1 && stream === messageStream(name)) await createArbiter(session.client, name);
        await create(session);
        return session.manager.streams.info(stream);
      });
      return checked(config);
    });

  const [messages] = await Promise.all([
    ensure(messageStream(name), ({ manager }) =>
      manager.streams.add({
        name: messageStream(name),
        subjects: [`${name}.messages.>`],
        retention: RetentionPolicy.Limits,
        discard: DiscardPolicy.New,
        num_replicas: replicas,
        storage,
        max_bytes,
      })),
    ensure(reserveStream(name), ({ manager }) =>
      manager.streams.add({
        name: reserveStream(name),
        subjects: [`${name}.reserve.*`],
        max_msgs_per_subject: 1,
        num_replicas: replicas,
        storage,
      })),
    ensure(objectStream(name), ({ client }) => new Objm(client).create(objectBucket(name), { replicas, storage })),
    ...BUCKETS.map((bucket) =>
      ensure(
        bucketStream(name, bucket),
        ({ client }) => new Kvm(client).create(`${name}-${bucket}`, { replicas, storage, history: 1 }),
      )
    ),
  ]);
  // Never lowered: the server would drop the oldest messages to fit.
  if (messages.max_bytes > 0 && max_bytes > messages.max_bytes) {
    await nats.call(({ manager }) => manager.streams.update(messages.name, { max_bytes }));
  }
}

function checked(config: StreamConfig): StreamConfig {
  const { name, discard, max_age, max_bytes, max_msgs, retention, storage } = config;
  const limited = max_bytes > 0 || max_msgs > 0;
  const flaw = [
    config.num_replicas > 1 && name.startsWith("KV_") && config.duplicate_window < MIN_DUPLICATE_WINDOW_NS &&
    "a duplicate window of under a minute",
    max_age > 0 && "a max_age",
    limited && discard !== DiscardPolicy.New && "the discard policy old",
    retention !== RetentionPolicy.Limits && `${retention} retention`,
    storage !== StorageType.File && "memory storage",
  ].find(Boolean);
  if (!flaw) return config;
  throw new StowlineError(
    "invalid_config",
    `The NATS stream ${name} has ${flaw}, so it would lose messages. Undo that, or choose another cluster.name.`,
  );
}
