import { EventEmitter, once } from "node:events";
import type { Socket } from "node:net";
import { connectAsync, type IClientOptions, type MqttClient } from "mqtt";
import { type Driver, type Endpoint, type Load, type Reached, sendEach } from "./driver.ts";

const QOS_1 = { qos: 1 } as const;
const RECEIVED = "$SYS/broker/publish/messages/received";
const DROPPED = "$SYS/broker/publish/messages/dropped";

async function open(port: number, options: IClientOptions = {}): Promise<MqttClient> {
  const client = await connectAsync({ host: "127.0.0.1", port, reconnectPeriod: 0, ...options });
  (client.stream as Socket).setNoDelay(true);
  // Brokers are killed on purpose, and a publish reports its own failure.
  return client.on("error", () => {});
}

/**
 * A broker gives its counts only once a second. So the first and the last message of a load go to a topic of their own,
 * which is watched at the hub; a bridge keeps the order.
 */
export class MosquittoDriver implements Driver {
  #edge!: MqttClient;
  #hub!: MqttClient;
  #hubPort = 0;
  #sent = 0;
  /** What to add to the hub's count, which starts afresh with it and includes the flushes. */
  #correction = 0;
  #dropped = 0;
  readonly #marks = new Map<number, number>();
  readonly #events = new EventEmitter();

  async connectEdge({ port }: Endpoint): Promise<void> {
    this.#edge = await open(port);
  }

  async connectHub({ port }: Endpoint, held: number): Promise<void> {
    this.#hubPort = port;
    this.#correction = held;
    this.#hub = (await open(port)).on("message", (topic, payload) => {
      if (topic === DROPPED) this.#dropped = Number(payload);
      if (!topic.startsWith("bench/mark/")) return void this.#events.emit(topic, Number(payload));
      this.#marks.set(Number(topic.split("/")[2]), performance.now());
      this.#events.emit("mark");
    });
    await this.#hub.subscribeAsync(["bench/mark/+", "bench/flush", RECEIVED, DROPPED]);
  }

  /** A broker holds a message only for a subscriber, so one signs up and goes away. */
  async prepare(): Promise<void> {
    const keeper = await open(this.#hubPort, { clientId: "keeper", clean: false });
    await keeper.subscribeAsync("bench/#", QOS_1);
    await keeper.endAsync();
  }

  send(load: Load): Promise<void> {
    return sendEach(load, (channel) => `bench/data/${channel}`, (topic, payload, index) => {
      const ordinal = ++this.#sent;
      const isMark = index === 0 || index === load.count - 1;
      return this.#edge.publishAsync(isMark ? `bench/mark/${ordinal}` : topic, payload, QOS_1);
    });
  }

  async reach(total: number): Promise<Reached> {
    while (!this.#marks.has(total)) await once(this.#events, "mark");
    return { afterMs: this.#marks.get(total)!, byMs: this.#marks.get(total)! };
  }

  async flush(): Promise<number> {
    const counted = new Promise<number>((resolve) => {
      this.#events.once("bench/flush", () => this.#events.once(RECEIVED, resolve));
    });
    await this.#edge.publishAsync("bench/flush", "", QOS_1);
    return await counted - this.#dropped + --this.#correction;
  }

  async consume(onMessage: () => void): Promise<void> {
    await this.#hub.endAsync();
    (await open(this.#hubPort, { clientId: "keeper", clean: false })).on("message", () => onMessage());
  }
}
