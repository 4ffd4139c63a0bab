import type { Address } from "../../base/text/address.ts";
import { type Cancel, type Random, sleep } from "../../base/time/clock.ts";
import type { InboxWriter, OutboxReader } from "../../base/message/delivery.ts";
import { Throttle } from "../../base/time/throttle.ts";
import type { Links } from "../../peers/links.ts";
import { hasScope, mayUse, type Peer, type PeerResolver } from "../../peers/peer.ts";
import { AgentStreams } from "./agent_streams.ts";
import { HubLink } from "./hub_link.ts";
import { HubListener, type HubListenerOptions, type KeyPair, type TunnelRequest } from "./listener.ts";
import type { LinkOptions } from "../delivery/link.ts";
import { GRPC, type StreamEnd } from "../transport.ts";

// A fleet that is told to reconnect comes back over this long for each agent, and not in one rush.
const SPREAD_MS_EACH = 2;
const MAX_SPREAD_MS = 60_000;
const FAREWELL_MS = 500;

export interface HubOptions
  extends Omit<HubListenerOptions, "onCall">, Omit<LinkOptions, "transport" | "source" | "sink" | "permits"> {
  readonly peers: PeerResolver;
  readonly links: Links;
  readonly random: Random;
  readonly maxMessageBytes: number;
  readonly failedLoginsPerMinute: number;
  readerFor(peerId: string): OutboxReader;
  writerFor(peerId: string): InboxWriter;
  pins(): readonly string[];
}

interface Login {
  readonly call: TunnelRequest;
  peer: Peer;
}

/** Accepts agents' streams. A message's sender is the peer that logged in, whatever its envelope says. */
export class Hub {
  readonly #listener: HubListener;
  readonly #agents = new Map<string, AgentStreams>();
  readonly #logins = new Map<HubLink, Login>();
  readonly #throttle: Throttle;
  #unwatchPeers: Cancel = () => {};
  #stopping = false;

  constructor(private readonly options: HubOptions) {
    this.#listener = new HubListener({ ...options, onCall: (call) => this.#onCall(call) });
    this.#throttle = new Throttle(options.clock, options.failedLoginsPerMinute);
  }

  async listen(): Promise<Address> {
    const address = await this.#listener.listen();
    this.#unwatchPeers = this.options.peers.onChange(() => this.#reviewLogins());
    return address;
  }

  changeCertificate(keyPair: KeyPair): void {
    this.#listener.setKeyPair(keyPair);
  }

  /** Tells the connected agents that the pins have changed. */
  announce(): void {
    for (const link of this.#logins.keys()) link.announce();
  }

  async stop(): Promise<void> {
    const { clock, random } = this.options;
    this.#stopping = true;
    this.#unwatchPeers();
    this.#listener.stopAccepting();
    const links = [...this.#logins.keys()];
    const spreadMs = Math.min(MAX_SPREAD_MS, links.length * SPREAD_MS_EACH);
    for (const link of links) link.askToReconnect("The hub is shutting down.", random() * spreadMs);
    await Promise.all(links.map((link) => link.ended));
    // Agents hang up as soon as they have read the last ACKs.
    for (let waitedMs = 0; this.#listener.connections > 0 && waitedMs < FAREWELL_MS; waitedMs += 10) {
      await sleep(clock, 10);
    }
    this.#listener.destroy();
  }

  #onCall(call: TunnelRequest): void {
    const { links, clock, log } = this.options;
    if (this.#stopping) return call.refuse({ code: GRPC.unavailable, message: "The hub is shutting down." });
    const peer = this.#authenticate(call);
    if (!("peer_id" in peer)) return this.#refuseLogin(call, peer);
    if (call.isProbe) return call.refuse({ code: GRPC.ok, message: "" });
    const { peer_id: peerId } = peer;
    const streams = this.#agents.get(peerId) ?? new AgentStreams(peerId, links, clock, log);
    if (streams.isCrowded) return call.refuse({ code: GRPC.unavailable, message: streams.conflict });

    const login = { call, peer };
    const link = new HubLink({
      ...this.options,
      peerId,
      transport: call.accept(),
      source: this.options.readerFor(peerId),
      sink: this.options.writerFor(peerId),
      permits: (channel) => mayUse(login.peer, "channel", channel),
      conflict: () => streams.conflict,
      onReport: ({ version, backlog, deadLetters }) =>
        links.report(peerId, { version, backlog, dead_letters: deadLetters }),
    });
    this.#agents.set(peerId, streams);
    this.#logins.set(link, login);
    link.start();
    streams.add({ link, instance: call.instance, host: call.host });
    void link.ended.then((ending) => {
      this.#logins.delete(link);
      streams.remove(link, ending);
      if (streams.isEmpty) this.#agents.delete(peerId);
    });
  }

  #authenticate({ token, fingerprint }: TunnelRequest): Peer | StreamEnd {
    const { peers } = this.options;
    // With a token, the token decides: a certificate on the same connection may be a proxy's.
    const peer = token
      ? peers.resolveFromToken(token)
      : fingerprint
      ? peers.resolveFromFingerprint(fingerprint)
      : undefined;
    if (!peer) {
      return {
        code: GRPC.unauthenticated,
        message: "The token or client certificate is unknown, disabled or replaced.",
      };
    }
    if (hasScope(peer, "tunnel:connect")) return peer;
    return { code: GRPC.permissionDenied, message: `Peer ${peer.peer_id} lacks the scope tunnel:connect.` };
  }

  // Good credentials are never throttled: a whole site, or a whole fleet behind a proxy, can share one address.
  #refuseLogin(call: TunnelRequest, ending: StreamEnd): void {
    if (this.#throttle.isBlocked(call.host)) {
      return call.refuse({ ...ending, message: "Too many failed logins have come from this address." });
    }
    const failures = this.#throttle.fail(call.host);
    this.options.log[failures === 1 ? "warn" : "debug"]("refused a tunnel", {
      address: call.host,
      reason: ending.message,
    });
    call.refuse(ending);
  }

  #reviewLogins(): void {
    for (const [link, login] of this.#logins) {
      const peer = this.#authenticate(login.call);
      if (!("peer_id" in peer)) link.close(peer);
      else if (peer.peer_id !== login.peer.peer_id) {
        link.close({ code: GRPC.unavailable, message: "The peer was renamed." });
      } else {
        const changed = peer.resources.join() !== login.peer.resources.join();
        login.peer = peer;
        if (changed) link.wake();
      }
    }
  }
}
