import type { IPublishPacket, ISubackPacket, Packet } from "mqtt-packet";
import { sleep } from "../../base/time/clock.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import { textIfUtf8 } from "../../base/text/text.ts";
import type { IntegrationSetup, Source, SourceContext, SourceMessage } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { isOwnTopic, VIA, viaOf } from "./loops.ts";
import { type MqttSession, openSession, testBroker } from "./session.ts";
import { matchesFilter } from "./topics.ts";

const BATCH_SIZE = 256;
const MAX_LABEL_LENGTH = 1024;
const SESSION_TAKEN_OVER = 0x8e;
/** MQTT 5's retain handling. */
const IF_NEW_SUBSCRIPTION = 1;
const NEVER = 2;

/** An `mqtt-source`, which subscribes at QoS 1 and sends PUBACK once a message is on disk. */
export function create(setup: IntegrationSetup): Source {
  return {
    test: (signal) => testBroker(setup, signal),
    async run(context): Promise<void> {
      const session = await openSession(setup, context.signal);
      await new Subscription(setup, context, session).run();
    },
  };
}

class Subscription {
  readonly #filters: string[];
  #warnedOfOwnTopic = false;

  constructor(
    private readonly setup: IntegrationSetup,
    private readonly context: SourceContext,
    private readonly session: MqttSession,
  ) {
    this.#filters = setup.values.list("topic");
  }

  async run(): Promise<void> {
    const { session, session: { connection }, context } = this;
    const rh = this.setup.values.text("retained") === "skip" ? NEVER : IF_NEW_SUBSCRIPTION;
    const subscriptions = this.#filters.map((topic) => ({ topic, qos: 1 as const, rh }));
    try {
      // Each time, since the filters may have changed since the session began.
      await session.send({ cmd: "subscribe", messageId: 1, subscriptions });
      while (!context.signal.aborted) {
        const packets = await this.#unlessStopped(() => connection.read(BATCH_SIZE));
        for (const packet of packets) if (packet.cmd === "suback") this.#checkGranted(packet);
        await this.#take(packets.filter((packet) => packet.cmd === "publish"));
        for (const packet of packets) checkNotDisconnected(packet, connection.label);
      }
    } finally {
      await session.disconnect();
    }
  }

  /** A stop ends a wait at once. It does not come between a commit and its PUBACK, which would cause a repeat. */
  async #unlessStopped<T>(wait: () => Promise<T>): Promise<T> {
    using _closing = this.session.connection.closeOn(this.context.signal);
    return await wait();
  }

  async #take(packets: readonly IPublishPacket[]): Promise<void> {
    const { session, context } = this;
    const messages = packets.filter((packet) => this.#isWanted(packet)).map((packet) => this.#messageOf(packet));
    try {
      if (messages.length > 0) await context.store(messages);
    } catch (error) {
      // One at a time, so that the store takes what it has room for.
      if (packets.length > 1) {
        for (const packet of packets) await this.#take([packet]);
        return;
      }
      if (hasCode(error, "too_large")) {
        // Unacknowledged, it stays at the broker. To connect again would only bring it back.
        context.trouble(`A message from ${session.connection.label} holds up those behind it. ${error.message}`);
        await this.#unlessStopped(() => sleep(this.setup.host.clock, Infinity, session.connection.signal));
        throw error;
      }
      await this.#unlessStopped(() => context.storePatiently(messages, session.connection.signal));
    }
    const acks = packets.filter(({ qos }) => qos > 0).map(({ messageId }) => ({ cmd: "puback" as const, messageId }));
    // What was read before the connection failed is still to be stored: at QoS 0 nobody sends it again.
    await session.send(...acks).catch(() => {});
  }

  #isWanted(packet: IPublishPacket): boolean {
    const { setup, session: { version, connack, connection } } = this;
    // A broker sends again what it has not had a PUBACK for.
    if (packet.qos > 0 && connection.signal.aborted) return false;
    // The session still has the subscriptions of earlier settings.
    if (!this.#filters.some((filter) => matchesFilter(filter, packet.topic))) return false;
    if (viaOf(packet).includes(setup.host.nodeName)) return false;
    if (isOwnTopic(setup, packet.topic, version)) {
      if (!this.#warnedOfOwnTopic) {
        setup.host.log.warn("leaving out topics to which a sink publishes with MQTT 3.1.1", {
          integration: setup.name,
        });
      }
      this.#warnedOfOwnTopic = true;
      return false;
    }
    if (!packet.retain) return true;
    // MQTT 3.1.1 answers every SUBSCRIBE with the retained messages, which a session that went on has had already.
    return setup.values.text("retained") === "once" && (version === 5 || !connack.sessionPresent || packet.dup);
  }

  #messageOf(packet: IPublishPacket): SourceMessage {
    const { topic, retain, properties: { contentType, correlationData, responseTopic } = {} } = packet;
    const payload = packet.payload as Uint8Array;
    const via = viaOf(packet).join();
    return {
      payload,
      contentType: (contentType ?? this.setup.values.optional("content_type"))?.slice(0, MAX_LABEL_LENGTH),
      correlationId: correlationData && textIfUtf8(correlationData)?.slice(0, MAX_LABEL_LENGTH),
      metadata: { topic, ...responseTopic && { "response-topic": responseTopic }, ...via && { [VIA]: via } },
      // Two equal readings are two messages, and MQTT has nothing that tells them from one that is sent again.
      key: retain ? digestOf(payload) : undefined,
    };
  }

  #checkGranted({ granted }: ISubackPacket): void {
    const refused = granted.findIndex((qos) => qos !== 1);
    this.context.ready();
    this.context.trouble(
      refused < 0
        ? undefined
        : `${this.session.connection.label} did not grant QoS 1 for topic filter ${refused + 1}. ` +
          "Check the broker's access rules.",
    );
  }
}

function checkNotDisconnected(packet: Packet, label: string): void {
  if (packet.cmd !== "disconnect") return;
  const advice = packet.reasonCode === SESSION_TAKEN_OVER
    ? "Another client has the same id: change the setting client_id."
    : "Check the broker's log.";
  throw new StowlineError("network", `${label} ended the connection (code ${packet.reasonCode}). ${advice}`);
}
