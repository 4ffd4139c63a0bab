import type { IntegrationSetup } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { Echoes } from "./loops.ts";
import type { MqttVersion, Publication } from "./packets.ts";
import type { SessionNote } from "./session_note.ts";
import type { Subscriptions } from "./subscriptions.ts";
import { matchesFilter } from "./topics.ts";

const MAX_TOPICS = 4096;

/** Why a source acknowledges a publication without storing it, as `status` counts it. */
type Cause = "old_filter" | "overlap" | "own_message" | "retained";

/** Decides which publications of one connection become messages. It must see each once, in the order of arrival. */
export class PublicationFilter {
  /** By topic, the last publication that several filters match, and the subscriptions that have brought it. */
  readonly #copies = new Map<string, { content: string; identifiers: number[] }>();
  /** The topics seen so far, until the retained messages have all come. */
  #earlyTopics: Set<string> | undefined = new Set();

  constructor(
    private readonly setup: IntegrationSetup,
    private readonly version: MqttVersion,
    private readonly subscriptions: Subscriptions,
    private readonly note: SessionNote,
  ) {}

  /** True until the retained messages that answer the subscriptions have all come. */
  get isCatchingUp(): boolean {
    return this.#earlyTopics !== undefined;
  }

  /** Says that they have. */
  endCatchingUp(): void {
    this.#earlyTopics = undefined;
  }

  /** Why the publication is left out, or undefined if it is to be stored. */
  causeToLeaveOut(publication: Publication): Cause | undefined {
    if (!this.subscriptions.wants(publication.topic)) return "old_filter";
    if (this.#isCopy(publication)) return "overlap";
    if (Echoes.of(this.setup.host).isEcho(this.setup, this.version, publication)) return "own_message";
    if (publication.retain && this.#isUnwantedRetained(publication)) return "retained";
    if (this.#earlyTopics && this.#earlyTopics.size < MAX_TOPICS) this.#earlyTopics.add(publication.topic);
    return undefined;
  }

  /** A broker may send a copy for each filter. Two equal readings differ from that: one subscription brings both. */
  #isCopy({ topic, payload, properties }: Publication): boolean {
    if (properties?.subscriptionIdentifier === undefined) return false;
    const current = [...this.subscriptions.identifiers.values()];
    const identifiers = [properties.subscriptionIdentifier].flat().filter((each) => current.includes(each));
    if (identifiers.length === 0) return false;
    const content = digestOf(payload);
    const last = this.#copies.get(topic);
    if (last?.content === content && !identifiers.some((each) => last.identifiers.includes(each))) {
      last.identifiers.push(...identifiers);
      return true;
    }
    this.#copies.delete(topic);
    this.#copies.set(topic, { content, identifiers });
    if (this.#copies.size > MAX_TOPICS) this.#copies.delete(this.#copies.keys().next().value!);
    return false;
  }

  #isUnwantedRetained(publication: Publication): boolean {
    const { topic, dup } = publication;
    const matches = (filter: string): boolean => matchesFilter(filter, topic);
    const skips = this.setup.values.text("retained") === "skip";
    const isFirst = this.#earlyTopics?.has(topic) === false;
    if (this.version === 5) {
      // Here a live publication has the flag too, and only a new subscription brings an old one.
      const mayBeOld = !skips && isFirst && this.subscriptions.added.some(matches);
      if (mayBeOld) this.#earlyTopics!.add(topic);
      return mayBeOld && this.note.isLastRetained(publication);
    }
    // MQTT 3.1.1 answers every SUBSCRIBE with the retained messages, which a session that went on has had already.
    return skips || (!dup && this.note.caughtUp.some(matches)) || (isFirst && this.note.isLastRetained(publication));
  }
}
