import { Buffer } from "node:buffer";
import { collect } from "../../base/bytes/bytes.ts";
import type { IntegrationSetup, Sink, SinkMessage, SinkOutcome } from "../contract.ts";
import { messageKey } from "../digest.ts";
import { Slots } from "../slots.ts";
import { Echoes } from "./loops.ts";
import { propertiesOf } from "./properties.ts";
import { Publisher, type PublishOutcome, TOO_LARGE } from "./publisher.ts";
import { checkAbilities, openSession, testBroker } from "./session.ts";
import { fillTemplate } from "./topics.ts";

// The protocol's limit, less room for the topic and the properties.
const MAX_PAYLOAD_BYTES = 2 ** 28 - 2 ** 18;
const MAX_SUSPECTS = 1024;
const NO_TOPIC: SinkOutcome = {
  kind: "unfit",
  reason: "It has no topic that can be published to. Give it the metadata `topic` without + # or a leading $, " +
    "or change the sink's setting topic.",
};
const BAD_PROPERTIES: SinkOutcome = {
  kind: "unfit",
  reason: 'Its properties cannot be published. Write the metadata `user-properties` as [["NAME", "VALUE"]], ' +
    "without control characters, and `correlation-data` in base64.",
};

/** An `mqtt-sink`, which publishes at QoS 1 and settles a message by its PUBACK. */
export function create(setup: IntegrationSetup): Sink {
  return new MqttSink(setup);
}

/** All lanes share one connection. They write in turn, so one payload is in memory, and await their PUBACKs together. */
class MqttSink implements Sink {
  readonly #writes = new Slots(1);
  /** The messages under which a connection has ended. Each goes alone next time, which shows whether it was the cause. */
  readonly #suspects = new Set<string>();
  #publisher: Publisher | undefined;

  constructor(private readonly setup: IntegrationSetup) {}

  test(signal: AbortSignal): Promise<string> {
    return testBroker(this.setup, signal);
  }

  async deliver(message: SinkMessage, signal: AbortSignal): Promise<SinkOutcome> {
    const { from, channel, heading: { type, metadata } } = message;
    const topic = fillTemplate(this.setup.values.text("topic"), { from, channel, type, topic: metadata.topic });
    if (topic === undefined) return NO_TOPIC;
    if (message.size > MAX_PAYLOAD_BYTES) return TOO_LARGE;
    const alone = this.#suspects.size > 0 && this.#suspects.delete(messageKey(message));
    const sent = await this.#writes.run(async () => {
      const publisher = await this.#publisherWithRoom(alone, signal);
      const sent = await this.#publish(publisher, message, topic);
      if (alone) await sent.outcome;
      return sent;
    });
    const outcome = await sent.outcome;
    if (outcome.kind !== "taken" && outcome.kind !== "unfit") this.#suspect(message, outcome, alone);
    return outcome.kind === "interrupted" ? { kind: "later", problem: outcome.problem } : outcome;
  }

  close(): void {
    void this.#publisher?.session.disconnect();
  }

  async #publisherWithRoom(alone: boolean, signal: AbortSignal): Promise<Publisher> {
    await this.#publisher?.untilRoom(alone);
    if (this.#publisher?.isOpen) return this.#publisher;
    const session = await openSession(this.setup, signal);
    this.#publisher = new Publisher(session);
    // Every delivery has the same signal.
    const closing = session.connection.closeOn(signal);
    session.connection.signal.addEventListener("abort", () => closing[Symbol.dispose]());
    return this.#publisher;
  }

  async #publish(publisher: Publisher, message: SinkMessage, topic: string): ReturnType<Publisher["publish"]> {
    const { setup, setup: { values, host } } = this;
    const { session, session: { version } } = publisher;
    const retain = values.text("retain") === "keep"
      ? message.heading.metadata.retain === "true"
      : values.flag("retain");
    checkAbilities(session, retain);
    const bytes = await collect(message.chunks());
    const payload = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    const properties = version === 5 ? propertiesOf(message, payload, host.nodeName) : {};
    if (!properties) return { outcome: Promise.resolve(BAD_PROPERTIES) };
    session.connection.signal.throwIfAborted();
    const cancelEcho = Echoes.of(host).expect(setup, version, topic, payload);
    const sent = await publisher.publish({ cmd: "publish", qos: 1, dup: false, retain, topic, payload, properties });
    void sent.outcome.then(({ kind }) => {
      if (kind === "refused" || kind === "failed" || kind === "unfit") cancelEcho();
    });
    return sent;
  }

  #suspect(message: SinkMessage, { kind }: PublishOutcome, wasSuspect: boolean): void {
    if (kind !== "interrupted" && kind !== "unanswered" && !wasSuspect) return;
    this.#suspects.add(messageKey(message));
    if (this.#suspects.size > MAX_SUSPECTS) this.#suspects.delete(this.#suspects.values().next().value!);
  }
}
