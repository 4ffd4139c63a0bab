import { setTimeout as pause } from "node:timers/promises";
import {
  AckPolicy,
  type Consumer,
  type JetStreamClient,
  type JetStreamManager,
  jetstreamManager,
} from "@nats-io/jetstream";
import { Objm } from "@nats-io/obj";
import { connect, type NatsConnection } from "@nats-io/transport-node";
import { type Driver, type Endpoint, fileChunks, type Load, pollUntil, PULL_SIZE, sendEach } from "./driver.ts";
import type { Reached } from "./driver.ts";

const TIMEOUT_MS = 60_000;
const MESSAGES = "MESSAGES";
const FILES = "OBJ_files";

function open({ port }: Endpoint): Promise<NatsConnection> {
  // Without `noAsyncTraces` the client records a stack trace for every publish.
  return connect({ servers: `127.0.0.1:${port}`, reconnect: false, noAsyncTraces: true });
}

async function countIn(server: JetStreamManager, stream: string): Promise<number> {
  return (await server.streams.info(stream)).state.messages;
}

/** The edge keeps a stream on file, and the hub's stream of the same name has it as its source. */
export class NatsDriver implements Driver {
  #edge!: JetStreamManager;
  #publisher!: JetStreamClient;
  #hub!: JetStreamManager;
  #hubConnection!: NatsConnection;

  async connectEdge(edge: Endpoint): Promise<void> {
    this.#edge = await jetstreamManager(await open(edge), { timeout: TIMEOUT_MS });
    this.#publisher = this.#edge.jetstream();
  }

  async connectHub(hub: Endpoint): Promise<void> {
    this.#hubConnection = await open(hub);
    this.#hub = await jetstreamManager(this.#hubConnection, { timeout: TIMEOUT_MS });
  }

  async prepare(): Promise<void> {
    await this.#edge.streams.add({ name: MESSAGES, subjects: ["bench.*"] });
    await this.#source(MESSAGES);
  }

  send(load: Load): Promise<void> {
    return sendEach(
      load,
      (channel) => `bench.${channel}`,
      (subject, payload) => this.#publisher.publish(subject, payload),
    );
  }

  reach(total: number): Promise<Reached> {
    return pollUntil(total, () => countIn(this.#hub, MESSAGES));
  }

  async flush(): Promise<number> {
    await this.reach(await countIn(this.#edge, MESSAGES));
    return countIn(this.#hub, MESSAGES);
  }

  async consume(onMessage: () => void): Promise<void> {
    const consumer = await this.#openConsumer();
    await consumer.consume({
      callback: (message) => {
        onMessage();
        message.ack();
      },
    });
  }

  /** Only the last acknowledgement of each fetch waits for the server's answer. */
  async pull(count: number): Promise<void> {
    const consumer = await this.#openConsumer();
    for (let left = count; left > 0;) {
      let due = Math.min(left, PULL_SIZE);
      for await (const message of await consumer.fetch({ max_messages: due })) {
        left--;
        due--;
        if (due > 0) message.ack();
        else await message.ackAck();
      }
    }
  }

  /** Too large for a message, so it goes through the object store, which cuts it up. */
  async timeFile(bytes: number): Promise<number> {
    const store = await new Objm(this.#publisher).create("files");
    await this.#source(FILES);
    const copied = async (): Promise<Reached> =>
      pollUntil(await countIn(this.#edge, FILES), () => countIn(this.#hub, FILES));
    await store.putBlob({ name: "warm-up" }, new Uint8Array(1));
    await copied();
    const startMs = performance.now();
    const { size } = await store.put({ name: "file" }, ReadableStream.from<Uint8Array>(fileChunks(bytes)));
    if (size !== bytes) throw new Error(`The object store took ${size} of ${bytes} bytes.`);
    return (await copied()).byMs - startMs;
  }

  async #openConsumer(): Promise<Consumer> {
    await this.#hub.consumers.add(MESSAGES, {
      durable_name: "bench",
      ack_policy: AckPolicy.Explicit,
      max_ack_pending: -1,
    });
    return this.#hub.jetstream().consumers.get(MESSAGES, "bench");
  }

  async #source(name: string): Promise<void> {
    // Without the link, the hub's first try would fail, and its next comes only after many seconds.
    const edgeFromHub = await jetstreamManager(this.#hubConnection, { domain: "edge", checkAPI: false });
    while (!await edgeFromHub.streams.info(name).catch(() => undefined)) await pause(10);
    const sources = [{ name, external: { api: "$JS.edge.API" } }];
    // An object's last message carries a roll-up header, which a stream refuses unless told otherwise.
    await this.#hub.streams.add({ name, sources, allow_rollup_hdrs: name === FILES });
  }
}
