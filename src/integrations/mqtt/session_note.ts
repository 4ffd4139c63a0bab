import * as v from "valibot";
import type { IntegrationSetup } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { brokerOf, clientIdOf } from "./broker.ts";
import type { Publication } from "./packets.ts";

const MAX_RETAINED = 4096;
const DIGEST_LENGTH = 24;

const StoredNote = v.object({
  filters: v.array(v.string()),
  caughtUp: v.array(v.string()),
  retained: v.array(v.tuple([v.string(), v.string()])),
});

/** What a source remembers of its session, because a broker cannot be asked. It outlives a restart. */
export class SessionNote {
  /** False for a session that this node has no note of. */
  readonly exists: boolean;
  /** Every filter that the session may hold. */
  filters: string[];
  /** The filters whose retained messages have all come. */
  caughtUp: string[];
  /** For a topic whose last stored message was retained, that message. Both are digests. */
  readonly #retained: Map<string, string>;
  readonly #key: string;
  #savedTopics: ReadonlySet<string>;
  #savedJson: string;
  #isOutdated = false;

  constructor(private readonly setup: IntegrationSetup) {
    this.#key = `mqtt ${digestOf(brokerOf(setup.values.text("url")), clientIdOf(setup))}`;
    const stored = v.safeParse(StoredNote, setup.host.notes.get(this.#key));
    const note = stored.success ? stored.output : { filters: [], caughtUp: [], retained: [] };
    this.exists = stored.success;
    this.filters = note.filters;
    this.caughtUp = note.caughtUp;
    this.#retained = new Map(note.retained);
    this.#savedTopics = new Set(this.#retained.keys());
    this.#savedJson = JSON.stringify(note);
  }

  /** True if the last message that was stored from its topic was this same retained one. */
  isLastRetained({ topic, payload }: Publication): boolean {
    return this.#retained.get(shortDigest(topic)) === this.#contentOf(payload);
  }

  /** Call before storing. It forgets their topics on disk first, or after a crash an old value would pass for the last. */
  async beforeStoring(publications: readonly Publication[]): Promise<void> {
    if (this.#retained.size > 0) {
      for (const topic of new Set(publications.map(({ topic }) => topic))) this.#forget(shortDigest(topic));
    }
    // The values that are only in memory stay there, so that a busy topic costs one write and not one a message.
    if (this.#isOutdated) await this.#write([...this.#retained].filter(([topic]) => this.#savedTopics.has(topic)));
  }

  /** Call after storing. */
  afterStoring(publications: readonly Publication[]): void {
    const lastByTopic = new Map(publications.map((publication) => [publication.topic, publication]));
    for (const { topic, payload, retain } of lastByTopic.values()) {
      if (retain && this.#retained.size < MAX_RETAINED) {
        this.#retained.set(shortDigest(topic), this.#contentOf(payload));
      }
    }
  }

  /** Writes the note, if it has changed. */
  save(): Promise<void> {
    return this.#write([...this.#retained]);
  }

  /** Removes the note from the store. */
  remove(): Promise<void> {
    return this.setup.host.notes.put(this.#key, undefined);
  }

  #forget(topic: string): void {
    this.#retained.delete(topic);
    if (this.#savedTopics.has(topic)) this.#isOutdated = true;
  }

  async #write(retained: [string, string][]): Promise<void> {
    const note = { filters: this.filters, caughtUp: this.caughtUp, retained };
    const json = JSON.stringify(note);
    if (json !== this.#savedJson) await this.setup.host.notes.put(this.#key, note);
    this.#savedJson = json;
    this.#savedTopics = new Set(retained.map(([topic]) => topic));
    this.#isOutdated = false;
  }

  // With the route, since a new receiver has not had the message.
  #contentOf(payload: Uint8Array): string {
    const { values } = this.setup;
    return shortDigest(values.optional("to") ?? "", values.text("channel"), payload);
  }
}

function shortDigest(...parts: (string | Uint8Array)[]): string {
  return digestOf(...parts).slice(0, DIGEST_LENGTH);
}
