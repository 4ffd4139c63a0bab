import type { Cancel } from "../../../base/time/clock.ts";
import type { OwnPeer, OwnPeerRecord } from "../../../peers/own_peer.ts";
import type { ClusterContext } from "../storage/bucket.ts";
import type { Mirror } from "../storage/mirror.ts";
import { tokenOf } from "../options.ts";

const KEY = "identity";

type Shared = Pick<OwnPeerRecord, "certificate" | "announcedPins">;

/**
 * A hub's own record in a cluster. To an agent all hubs are one: they share a certificate, the pins that they announce,
 * and the keys of bundles.
 */
export class ClusterOwnPeer implements OwnPeer {
  readonly #shared: Mirror<Shared>;
  readonly #texts: Mirror<string>;

  constructor(
    private readonly context: ClusterContext,
    mirror: Mirror<unknown>,
    private readonly local: OwnPeer,
    private readonly checkLoaded: () => void,
  ) {
    this.#shared = mirror as Mirror<Shared>;
    this.#texts = mirror as Mirror<string>;
  }

  get(): OwnPeerRecord {
    return { ...this.local.get(), certificate: undefined, announcedPins: undefined, ...this.#shared.value(KEY) };
  }

  async update(verb: string, actor: string, change: (self: OwnPeerRecord) => OwnPeerRecord): Promise<void> {
    this.checkLoaded();
    let before: Shared = {};
    const { value: after = {} } = await this.#shared.update(KEY, (shared = {}) => {
      before = shared;
      const { certificate, announcedPins } = change({ ...this.get(), ...shared });
      return { certificate, announcedPins };
    });
    const show = ({ certificate, announcedPins }: Shared): unknown => ({
      certificate: certificate?.fingerprint,
      announced_pins: announcedPins,
    });
    const event = { actor, action: `identity.${verb}`, subject: "cluster", before: show(before), after: show(after) };
    await this.context.audit.append(event);
  }

  onChange(listener: () => void): Cancel {
    return this.#shared.changed.add((key) => (key === KEY || key.startsWith("pin.")) && listener());
  }

  /**
   * The pins of the certificates that hubs serve from files. An agent replaces its pins, so each hub must announce them
   * all.
   */
  filePins(): string[] {
    return [...this.#texts.entries("pin.")].map(([, pin]) => pin).sort();
  }

  /**
   * Records the pin of the certificate that one hub serves from a file. `hub` tells this hub from the others, across
   * restarts.
   */
  async setFilePin(hub: string, pin: string | undefined): Promise<void> {
    const key = `pin.${tokenOf(this.context.sealing, "hub", hub)}`;
    await this.#texts.update(key, (now = "") => now === (pin ?? "") ? undefined : pin ?? "");
  }

  /**
   * The key that seals an agent's bundles. An agent that came from a single hub keeps the key in its join token, until
   * it gets a new token.
   */
  bundleKey(login: string): Uint8Array {
    this.checkLoaded();
    const kept = this.#texts.value(this.#bundleEntry(login));
    return kept ? Uint8Array.fromHex(kept) : this.context.sealing.hash("bundle keys", login);
  }

  /** Stores the key that a single hub gave an agent, unless one is stored already. */
  async keepBundleKey(login: string, key: Uint8Array): Promise<void> {
    await this.#texts.update(this.#bundleEntry(login), (now) => now ? undefined : key.toHex());
  }

  #bundleEntry(login: string): string {
    return `bundle.${tokenOf(this.context.sealing, "login", login)}`;
  }
}
