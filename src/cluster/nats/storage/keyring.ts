import { sleep } from "../../../base/time/clock.ts";
import { StowlineError } from "../../../base/errors.ts";
import { type Nats, unavailable } from "../connection/nats.ts";
import type { ClusterOptions } from "../options.ts";
import { bucketStream } from "../connection/streams.ts";

/** The keyring's key in the peers' bucket. */
export const KEYRING_KEY = "keyring";
const CREATE_TRIES = 20;
const RETRY_MS = 200;

/** Keeps `sealing` loaded with the keyring that is in NATS. */
export class KeyringLoader {
  readonly #subject: string;
  #revision = 0;

  constructor(private readonly nats: Nats, private readonly options: ClusterOptions) {
    this.#subject = `$KV.${options.name}-peers.${KEYRING_KEY}`;
  }

  /** Loads the keyring if it has changed. The first hub to come creates it. */
  async refresh(): Promise<void> {
    const { name, sealing } = this.options;
    const read = () => this.nats.get(bucketStream(name, "peers"), { last_by_subj: this.#subject });
    let stored = await read();
    for (let tries = 0; !stored && this.#revision === 0 && tries < CREATE_TRIES; tries++) {
      const { seq } = await this.nats.publish(this.#subject, sealing.create(), { lastSubjectSequence: 0 });
      if (!seq) await sleep(this.options.clock, RETRY_MS);
      stored = await read();
    }
    if (!stored) throw unavailable("its keyring is missing");
    if (stored.seq <= this.#revision) return;
    sealing.load(stored.data);
    this.#revision = stored.seq;
  }

  /**
   * Opens a sealed value, with a newer keyring if it needs one. A key that this hub lacks is the hub's trouble, and
   * must never pass for damage to a message.
   */
  async open(sealed: Uint8Array, identity: string): Promise<Uint8Array> {
    const { sealing } = this.options;
    if (!sealing.knows(sealed)) {
      await this.refresh().catch((error) =>
        Promise.reject(error.code === "bad_key" ? unavailable(error.message) : error)
      );
      if (!sealing.knows(sealed)) throw unavailable("a value is sealed under a key that is not in the keyring");
    }
    return sealing.open(sealed, identity);
  }

  /** Adds a key to the keyring, for all hubs. */
  async rotate(): Promise<void> {
    await this.refresh();
    const expect = { lastSubjectSequence: this.#revision };
    const { seq } = await this.nats.publish(this.#subject, this.options.sealing.rotated(), expect);
    if (!seq) throw new StowlineError("conflict", "The keyring changed meanwhile. Run the command again.");
    await this.refresh();
  }
}
