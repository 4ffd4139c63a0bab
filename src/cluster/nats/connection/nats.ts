import {
  jetstream,
  JetStreamApiError,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
  type StoredMsg,
  type StreamInfo,
} from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/nats-core";
import { MIB } from "../../../base/bytes/bytes.ts";
import { sleep } from "../../../base/time/clock.ts";
import { hasCode, messageOf, StowlineError } from "../../../base/errors.ts";
import { Arbiter } from "../storage/arbiter.ts";
import type { ClusterOptions } from "../options.ts";
import { connectTo } from "./transport.ts";

const REQUEST_TIMEOUT_MS = 3000;
/** How long a request is tried again: longer than the election of a stream's leader takes. */
export const PATIENCE_MS = 20_000;
const RETRY_MS = 200;
/** A leader that is behind for longer than this has lost the writes, as after a power cut to most servers. */
export const CATCH_UP_MS = 10_000;

// JetStream's error codes.
const WRONG_LAST_SEQUENCE = [10071, 10164];
const NO_ROOM = [10002, 10023, 10047, 10077];
const NOT_DELETED = [10043, 10057];
export const NO_STREAM = 10059;

/** One open connection, with its JetStream clients. */
export interface NatsSession {
  readonly connection: NatsConnection;
  readonly client: JetStreamClient;
  readonly manager: JetStreamManager;
}

/** Which stored message to read: by sequence, the next on a subject, or a subject's last. */
export type StreamQuery = { seq: number; next_by_subj?: string } | { last_by_subj: string };
/** The condition of a compare-and-set write. */
export type ExpectedSequence = { lastSubjectSequence: number; lastSequence?: number };

/** Whether JetStream answered with one of these error codes. */
export function refusedWith(error: unknown, ...codes: number[]): boolean {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

/** The error for a cluster that cannot be used now, but may be later. */
export function unavailable(problem: string): StowlineError {
  return new StowlineError(
    "unavailable",
    `The cluster cannot be used now: ${problem.replace(/\.$/, "")}. Check NATS and [cluster], or try again.`,
  );
}

/** The error for a stream that has no room. */
export function clusterFull(): StowlineError {
  const advice = "Take messages out, or raise cluster.max_bytes or the limits of NATS.";
  return new StowlineError("store_full", `The cluster's store is full. ${advice}`);
}

/** The connection, and requests that outlast the loss of a server or a leader. */
export class Nats {
  /** Counts the requests that had to be made again. */
  retryCount = 0;
  #connectionCount = 0;
  /** While false, a request is tried only once. */
  retriesRequests = true;
  /** By stream: the highest sequence that was given up on. */
  readonly #lost = new Map<string, number>();
  readonly #arbiter: Arbiter;
  #session: Promise<NatsSession> | undefined;
  #nextServer: number;
  #closed = false;

  constructor(private readonly options: ClusterOptions) {
    this.#arbiter = new Arbiter(options);
    this.#nextServer = Math.floor(options.random() * options.servers.length);
  }

  /** A number that grows whenever NATS has been out of reach, however briefly. */
  get interruptions(): number {
    return this.retryCount + this.#connectionCount;
  }

  /** The open connection. Connects if need be. Throws `unavailable` once every server has been tried. */
  session(): Promise<NatsSession> {
    if (this.#closed) return Promise.reject(unavailable("the node is shutting down"));
    if (this.#session) return this.#session;
    const forget = (): void => {
      this.#session = undefined;
    };
    this.#connectionCount++;
    this.#session = this.#connect();
    this.#session.then(({ connection }) => connection.closed()).then(forget, forget);
    return this.#session;
  }

  /** Makes a request, and repeats it for up to `PATIENCE_MS`. `work` must be safe to repeat. */
  async call<T>(work: (session: NatsSession) => Promise<T>): Promise<T> {
    const { clock } = this.options;
    for (const deadlineMs = clock.monotonicMs() + PATIENCE_MS;;) {
      const session = await this.session();
      try {
        return await work(session);
      } catch (error) {
        if (error instanceof StowlineError) throw error;
        if (refusedWith(error, ...NO_ROOM)) throw clusterFull();
        this.retryCount++;
        if (!this.retriesRequests || clock.monotonicMs() > deadlineMs) {
          throw unavailable(`JetStream did not take a request (${messageOf(error)})`);
        }
        await sleep(clock, RETRY_MS);
      }
    }
  }

  /** Reads one stored message from the stream's leader, never from a replica. */
  get(stream: string, query: StreamQuery): Promise<StoredMsg | null> {
    return this.call(({ manager }) => manager.streams.getMessage(stream, query as { seq: number }));
  }

  /** A stream's config and state, once it has a leader. */
  info(stream: string): Promise<StreamInfo> {
    return this.call(async ({ manager }) => {
      const info = await manager.streams.info(stream);
      if (info.config.num_replicas > 1 && !info.cluster?.leader) throw new Error(`${stream} has no leader`);
      return info;
    });
  }

  /** Waits until the leader has applied this sequence: one that was just elected, or deposed, can be behind. */
  async reach(stream: string, seq: number): Promise<void> {
    const { clock, log } = this.options;
    for (let waitedMs = 0; seq > (this.#lost.get(stream) ?? 0); waitedMs += RETRY_MS) {
      if ((await this.info(stream)).state.last_seq >= seq) return;
      if (waitedMs < CATCH_UP_MS) await sleep(clock, RETRY_MS);
      else {
        log.error("NATS has lost writes that it acknowledged", { stream });
        this.#lost.set(stream, seq);
      }
    }
  }

  /**
   * Resolves with the sequence once a majority of replicas has the message, or with 0 if `expect` did not hold.
   * `doubtful` says that an earlier try got no answer, and so may be what stands in the way.
   */
  async publish(
    subject: string,
    data: Uint8Array,
    expect?: ExpectedSequence,
  ): Promise<{ seq: number; doubtful: boolean }> {
    // Server 2.9.10 checks a subject's sequence before it replicates, so writers that race can all pass. It checks
    // message ids after, and rivals have the same one.
    const msgID = expect && `${subject}@${expect.lastSubjectSequence}/${expect.lastSequence ?? ""}`;
    // Writers that expect the whole stream unchanged are rivals whatever their subjects.
    const race = expect?.lastSequence ? `${subject.split(".", 2).join(".")}/${expect.lastSequence}` : msgID;
    if (race && !await this.#arbiter.grants((await this.session()).client, race)) return { seq: 0, doubtful: false };
    let tries = 0;
    const seq = await this.call(async ({ client }) => {
      tries++;
      try {
        const ack = await client.publish(subject, data, { expect, msgID, timeout: REQUEST_TIMEOUT_MS, retries: 1 });
        return ack.duplicate ? 0 : ack.seq;
      } catch (error) {
        if (refusedWith(error, ...WRONG_LAST_SEQUENCE)) return 0;
        throw error;
      }
    });
    return { seq, doubtful: tries > 1 };
  }

  /** Deletes one stored message. One that is already gone is no error. */
  async remove(stream: string, seq: number): Promise<void> {
    await this.call(({ manager }) =>
      manager.streams.deleteMessage(stream, seq, false).catch((error) => {
        if (!refusedWith(error, ...NOT_DELETED)) throw error;
      })
    );
  }

  /** The messages on the subjects that match, the oldest first. */
  async *walk(stream: string, filter: string, afterSeq = 0): AsyncGenerator<StoredMsg> {
    for (;;) {
      const message = await this.get(stream, { seq: afterSeq + 1, next_by_subj: filter });
      if (!message) return;
      afterSeq = message.seq;
      yield message;
    }
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#session?.then(({ connection }) => connection.close(), () => {});
  }

  async #connect(): Promise<NatsSession> {
    const { servers, login } = this.options;
    const problems = new Set<string>();
    for (let left = servers.length; left > 0 && !this.#closed; left--) {
      const server = servers[this.#nextServer++ % servers.length]!;
      try {
        const connection = await connectTo(server, login());
        if (connection.info!.max_payload < MIB) {
          await connection.close();
          throw new Error("its max_payload is below the default of 1MB");
        }
        const settings = { timeout: REQUEST_TIMEOUT_MS, checkAPI: false };
        const manager = await jetstreamManager(connection, settings);
        return { connection, manager, client: jetstream(connection, settings) };
      } catch (error) {
        const problem = messageOf(error).replace(/\.$/, "");
        problems.add(hasCode(error, "network", "tls", "invalid_config") ? problem : `${server}: ${problem}`);
      }
    }
    throw unavailable([...problems].sort().join("; ") || "the node is shutting down");
  }
}
