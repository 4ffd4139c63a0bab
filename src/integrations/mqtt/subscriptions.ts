import type { Packet } from "mqtt-packet";
import type { IntegrationSetup } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { FIRST_FAILURE_CODE } from "./packets.ts";
import { describeCode } from "./reason_codes.ts";
import type { MqttSession } from "./session.ts";
import type { SessionNote } from "./session_note.ts";
import { isShared, matchesFilter, overlap, withoutCovered } from "./topics.ts";

/** MQTT 5's retain handling. */
const IF_NEW_SUBSCRIPTION = 1;
const NEVER = 2;

/** Brings a session's subscriptions in line with the setting `topic`, on one connection. */
export class Subscriptions {
  /** The filters to subscribe to. */
  readonly filters: string[];
  /** The filters of earlier settings, which the session still held at the login. */
  readonly former: string[];
  /** The filters that the session did not hold at the login. */
  readonly added: string[];
  /** The subscription identifiers of the filters that overlap, by which a source tells copies of one publication. */
  readonly identifiers: ReadonlyMap<string, number>;
  readonly #unanswered = new Set<number>();
  readonly #granted: string[] = [];
  #problem: string | undefined;

  constructor(
    private readonly setup: IntegrationSetup,
    private readonly session: MqttSession,
    private readonly note: SessionNote,
  ) {
    const { sessionPresent, properties } = session.connack;
    const filters = withoutCovered(setup.values.list("topic"));
    if (!sessionPresent) {
      if (note.filters.length > 0) setup.leaveOut("lost_session");
      note.filters = [];
      note.caughtUp = [];
    } else if (!note.exists) {
      // The session is older than the note, and began with the filters as they were set.
      note.filters = setup.values.list("topic");
      note.caughtUp = note.filters;
    }
    this.filters = filters;
    this.former = note.filters.filter((filter) => !filters.includes(filter));
    this.added = filters.filter((filter) => !note.filters.includes(filter));
    const hasIdentifiers = session.version === 5 && properties?.subscriptionIdentifiersAvailable !== false;
    const plain = hasIdentifiers ? filters.filter((filter) => !isShared(filter)) : [];
    const overlapping = plain.filter((filter) => plain.some((other) => other !== filter && overlap(filter, other)));
    this.identifiers = new Map(overlapping.map((filter) => [filter, identifierOf(filter)]));
  }

  /** True once the broker has answered every request. */
  get isAnswered(): boolean {
    return this.#unanswered.size === 0;
  }

  /** The first thing that the broker refused. */
  get problem(): string | undefined {
    return this.#problem;
  }

  /** Subscribes, also to what the session holds, so that a change in the broker's access rules shows. */
  async request(): Promise<void> {
    const { filters, former, note, session } = this;
    note.filters = [...filters, ...former];
    await note.save();
    const rh = this.setup.values.text("retained") === "skip" ? NEVER : IF_NEW_SUBSCRIPTION;
    const requests = filters.map((topic, index): Packet => ({
      cmd: "subscribe",
      messageId: index + 1,
      subscriptions: [{ topic, qos: 1, rh, rap: true }],
      properties: { subscriptionIdentifier: this.identifiers.get(topic) },
    }));
    // Last, so that there is no moment in which neither the old filter nor the new one holds.
    if (former.length > 0) {
      requests.push({ cmd: "unsubscribe", messageId: filters.length + 1, unsubscriptions: former });
    }
    for (const { messageId } of requests) this.#unanswered.add(messageId!);
    await session.send(...requests);
  }

  /** Takes a SUBACK or an UNSUBACK. False for any other packet. */
  takeAnswer(packet: Packet): boolean {
    if (packet.cmd !== "suback" && packet.cmd !== "unsuback") return false;
    if (!this.#unanswered.delete(packet.messageId!)) return false;
    const [code = 0] = ((packet.granted ?? []) as number[]).toSorted((a, b) => b - a);
    if (packet.cmd === "suback") this.#subscribed(this.filters[packet.messageId! - 1]!, code);
    else this.#unsubscribed(code);
    return true;
  }

  /** Notes that the retained messages of every granted filter have come. */
  markCaughtUp(): void {
    this.note.caughtUp = this.#granted;
  }

  /** True if the source takes what comes on this topic. */
  wants(topic: string): boolean {
    const matches = (filter: string): boolean => matchesFilter(filter, topic);
    // What a group has handed to this member, no other member gets.
    return this.filters.some(matches) || this.former.filter(isShared).some(matches);
  }

  #subscribed(filter: string, code: number): void {
    if (code < FIRST_FAILURE_CODE) this.#granted.push(filter);
    if (code === 1) return;
    const position = this.setup.values.list("topic").indexOf(filter) + 1;
    const refused = `${this.session.connection.label} did not grant QoS 1 for topic filter ${position}`;
    this.#problem ??= code === 0
      ? `${refused}, so messages can be lost. Let the broker allow QoS 1.`
      : `${refused} (${describeCode(code)}). Check the filter and the broker's access rules.`;
  }

  #unsubscribed(code: number): void {
    if (code < FIRST_FAILURE_CODE) {
      this.note.filters = this.filters;
      return;
    }
    this.#problem ??= `${this.session.connection.label} did not end the subscription to an earlier topic filter ` +
      `(${describeCode(code)}). Check the broker's access rules.`;
  }
}

/** A number of 28 bits, and never 0, that is the same in every session. */
function identifierOf(filter: string): number {
  return Number.parseInt(digestOf(filter).slice(0, 7), 16) || 1;
}
