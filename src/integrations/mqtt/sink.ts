import { Buffer } from "node:buffer";
import type { IPublishPacket } from "mqtt-packet";
import { collect } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { type IntegrationSetup, type Sink, type SinkMessage, type SinkResult, TAKEN } from "../contract.ts";
import { SerialQueue } from "../serial_queue.ts";
import { extendVia, VIA } from "./loops.ts";
import { type MqttSession, openSession, testBroker } from "./session.ts";
import { fillTemplate, isTopic } from "./topics.ts";

// The protocol's limit, less room for the topic and the properties.
const MAX_PAYLOAD_BYTES = 2 ** 28 - 2 ** 18;
const FIRST_FAILURE_CODE = 0x80;
/** The reason codes of MQTT 5 that blame the message. */
const REFUSALS: ReadonlyMap<number, string> = new Map([
  [0x90, "The broker does not accept its topic."],
  [0x95, "It is larger than the broker accepts."],
  [0x99, "The broker does not accept its payload's format."],
]);
const TOO_LARGE: SinkResult = { kind: "refused", reason: REFUSALS.get(0x95)! };
const NO_TOPIC: SinkResult = {
  kind: "refused",
  reason: "It has no topic that can be published to. Give it the metadata `topic` without + # or a leading $, " +
    "or change the sink's setting topic.",
};

/** An `mqtt-sink`, which publishes at QoS 1 and settles a message by its PUBACK. */
export function create(setup: IntegrationSetup): Sink {
  return new MqttSink(setup);
}

class MqttSink implements Sink {
  readonly #deliveries = new SerialQueue();
  #session: MqttSession | undefined;
  #messageId = 0;

  constructor(private readonly setup: IntegrationSetup) {}

  test(signal: AbortSignal): Promise<string> {
    return testBroker(this.setup, signal);
  }

  async deliver(message: SinkMessage, signal: AbortSignal): Promise<SinkResult> {
    const { from, channel, heading: { type, metadata } } = message;
    const topic = fillTemplate(this.setup.values.text("topic"), { from, channel, type, topic: metadata.topic });
    if (topic === undefined) return NO_TOPIC;
    if (message.size > MAX_PAYLOAD_BYTES) return TOO_LARGE;
    return await this.#deliveries.take(async () => {
      if (this.#session?.connection.signal.aborted !== false) this.#session = await openSession(this.setup, signal);
      using _closing = this.#session.connection.closeOn(signal);
      return await this.#publish(this.#session, await this.#packetOf(message, topic));
    });
  }

  close(): void {
    void this.#session?.disconnect();
  }

  async #packetOf(message: SinkMessage, topic: string): Promise<IPublishPacket> {
    const { contentType, correlationId, metadata: { "response-topic": responseTopic = "" } } = message.heading;
    const payload = await collect(message.chunks());
    this.#messageId = this.#messageId % 0xffff + 1;
    return {
      cmd: "publish",
      qos: 1,
      dup: false,
      retain: this.setup.values.flag("retain"),
      messageId: this.#messageId,
      topic,
      payload: Buffer.from(payload.buffer, payload.byteOffset, payload.length),
      properties: {
        .../^[ -~]+$/.test(contentType) && { contentType },
        ...correlationId && { correlationData: Buffer.from(correlationId) },
        ...isTopic(responseTopic) && { responseTopic },
        userProperties: { [VIA]: extendVia(message, this.setup.host.nodeName) },
      },
    };
  }

  async #publish(session: MqttSession, packet: IPublishPacket): Promise<SinkResult> {
    const { connection, connack: { properties: { maximumPacketSize = Infinity, maximumQoS } = {} } } = session;
    if (maximumQoS === 0) {
      throw new StowlineError("unavailable", `${connection.label} allows only QoS 0. Let it allow QoS 1.`);
    }
    const bytes = session.encode(packet);
    if (bytes.length > maximumPacketSize) return TOO_LARGE;
    await session.send(bytes);
    const cancelDeadline = connection.deadline(session.timeoutMs, "acknowledge a message");
    try {
      for (;;) {
        const answer = (await connection.read(1))[0]!;
        if (answer.cmd !== "disconnect" && (answer.cmd !== "puback" || answer.messageId !== packet.messageId)) continue;
        const code = answer.reasonCode ?? 0;
        if (answer.cmd === "disconnect") connection.close();
        else if (code < FIRST_FAILURE_CODE) return TAKEN;
        const reason = REFUSALS.get(code);
        if (reason) return { kind: "refused", reason };
        const problem =
          `${connection.label} did not take a message (code ${code}). Check the broker's access rules and log.`;
        return { kind: "later", problem };
      }
    } finally {
      cancelDeadline();
    }
  }
}
