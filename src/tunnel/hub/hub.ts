import { messageOf } from "../../base/errors.ts";
import type { InboxWriter, OutboxReader } from "../../base/message/delivery.ts";
import type { Address } from "../../base/text/address.ts";
import { type Cancel, type Random, sleep } from "../../base/time/clock.ts";
import { Throttle } from "../../base/time/throttle.ts";
import type { NodeCertificate } from "../../net/tls/certificate_files.ts";
import type { SiteApplication } from "../../peers/fleet_enrolment.ts";
import type { Links } from "../../peers/links.ts";
import { hasScope, mayUse, type Peer, type PeerResolver } from "../../peers/peer.ts";
import type { LinkOptions } from "../delivery/link_options.ts";
import { RateLimit } from "../delivery/rate_limit.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { AgentStreams } from "./agent_streams.ts";
import { answerEnrolment, type EnrolledSite } from "./enrol_answer.ts";
import { HubLink, type HubLinkOptions } from "./hub_link.ts";
import { HubListener, type HubListenerOptions } from "./listener.ts";
import type { OtherHubs } from "./other_hubs.ts";
import { answerProbe } from "./probe_answer.ts";
import type { TunnelRequest } from "./tunnel_request.ts";

// A fleet that is told to reconnect comes back over this long for each agent, and not in one rush.
const SPREAD_MS_EACH = 2;
const MAX_SPREAD_MS = 60_000;
const HANG_UP_WAIT_MS = 500;

/** Where a hub listens, whom it lets in, and what each stream is given. */
export interface HubOptions
  extends
    Omit<HubListenerOptions, "onRequest" | "keyPair">,
    Pick<HubLinkOptions, "onHealth">,
    Omit<LinkOptions, "transport" | "outbox" | "inbox" | "permits"> {
  readonly peers: PeerResolver;
  readonly links: Links;
  /** Set if an agent may have a stream at another hub too. */
  readonly otherHubs?: OtherHubs;
  readonly random: Random;
  readonly maxMessageBytes: number;
  readonly failedLoginsPerMinute: number;
  /** The cap on what is sent to one peer, in bytes a second, or 0. `rate` holds for all peers together. */
  maxRateTo?(peerId: string): number;
  readerFor(peerId: string): OutboxReader;
  writerFor(peerId: string): InboxWriter;
  /** The pair to serve, which has been proved. Undefined behind a TLS proxy. */
  certificate(): NodeCertificate | undefined;
  /** The other certificates that pinning agents should accept. */
  furtherPins(): readonly string[];
  /** Absent on a hub that has no fleet tokens. `enrol` throws to refuse. */
  readonly enrolment?: {
    isFleetToken(secret: string): boolean;
    enrol(secret: string, site: SiteApplication, address: string): Promise<EnrolledSite>;
  };
}

interface Login {
  readonly request: TunnelRequest;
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
  #certificate: NodeCertificate | undefined;
  #pins: readonly string[];

  constructor(private readonly options: HubOptions) {
    this.#certificate = options.certificate();
    this.#pins = this.#currentPins();
    this.#listener = new HubListener({
      ...options,
      keyPair: this.#certificate,
      onRequest: (request) => this.#onRequest(request),
    });
    this.#throttle = new Throttle(options.clock, options.failedLoginsPerMinute);
  }

  /** Opens the port, and returns the address that it got. */
  async listen(): Promise<Address> {
    const address = await this.#listener.listen();
    this.#unwatchPeers = this.options.peers.onChange(() => this.#reviewLogins());
    return address;
  }

  /** Serves a changed certificate to new connections, and tells the connected agents of changed pins. */
  refresh(): void {
    const next = this.#certificate && this.options.certificate();
    if (next && next.certPem !== this.#certificate?.certPem) {
      this.#listener.setKeyPair(next);
      this.#certificate = next;
      this.options.log.info("serving a new certificate", { fingerprint: next.fingerprint });
    }
    const pins = this.#currentPins();
    if (pins.join() === this.#pins.join()) return;
    this.#pins = pins;
    for (const link of this.#logins.keys()) link.announce();
  }

  /** Asks the agents to reconnect, each after its own delay, and closes the port. */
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
    for (let waitedMs = 0; this.#listener.connections > 0 && waitedMs < HANG_UP_WAIT_MS; waitedMs += 10) {
      await sleep(clock, 10);
    }
    this.#listener.destroy();
  }

  #currentPins(): string[] {
    const served = this.#certificate ? [this.#certificate.fingerprint] : [];
    return [...new Set([...served, ...this.options.furtherPins()])];
  }

  #onRequest(request: TunnelRequest): void {
    const { links, clock, log } = this.options;
    if (this.#stopping) return request.refuse({ code: GRPC.unavailable, message: "The hub is shutting down." });
    if (request.isEnrolment) return this.#enrol(request);
    const peer = this.#authenticate(request);
    if (!("peer_id" in peer)) return this.#refuseLogin(request, peer);
    if (request.isProbe) return answerProbe(request.accept(), clock);
    const { peer_id: peerId } = peer;
    const streams = this.#agents.get(peerId) ?? new AgentStreams(peerId, links, clock, log, this.options.otherHubs);
    if (streams.isFull) return request.refuse({ code: GRPC.unavailable, message: streams.conflict });

    const login = { request, peer };
    const link = new HubLink({
      ...this.options,
      peerId,
      transport: request.accept(),
      shownAt: { links, peer: peerId },
      rate: new RateLimit(clock, () => this.options.maxRateTo?.(peerId) ?? 0, this.options.rate),
      outbox: this.options.readerFor(peerId),
      inbox: this.options.writerFor(peerId),
      permits: (channel) => mayUse(login.peer, "channel", channel),
      pins: () => this.#pins,
      conflict: () => streams.conflict,
      onReport: ({ version, backlog, deadLetters }) =>
        links.report(peerId, { version, backlog, dead_letters: deadLetters }),
    });
    this.#agents.set(peerId, streams);
    this.#logins.set(link, login);
    link.start();
    streams.add({ link, instance: request.instance, host: request.host, transport: request.transport });
    void link.ended.then((ending) => {
      this.#logins.delete(link);
      streams.remove(link, ending);
      if (streams.isEmpty) this.#agents.delete(peerId);
    });
  }

  #enrol(request: TunnelRequest): void {
    const { enrolment, clock } = this.options;
    const { token = "", host } = request;
    try {
      if (!enrolment?.isFleetToken(token)) {
        return this.#refuseLogin(request, { code: GRPC.unauthenticated, message: "The fleet token is unknown." });
      }
    } catch (error) {
      return request.refuse({ code: GRPC.unavailable, message: messageOf(error) });
    }
    answerEnrolment(request.accept(), clock, (site) => enrolment.enrol(token, site, host));
  }

  #authenticate({ token, fingerprint }: TunnelRequest): Peer | StreamEnd {
    const { peers } = this.options;
    // With a token, the token decides: a certificate on the same connection may be a proxy's.
    let peer: Peer | undefined;
    try {
      if (token) peer = peers.resolveFromToken(token);
      else if (fingerprint) peer = peers.resolveFromFingerprint(fingerprint);
    } catch (error) {
      return { code: GRPC.unavailable, message: messageOf(error) };
    }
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
  #refuseLogin(request: TunnelRequest, ending: StreamEnd): void {
    if (this.#throttle.isBlocked(request.host)) {
      return request.refuse({ ...ending, message: "Too many failed logins have come from this address." });
    }
    const failures = this.#throttle.fail(request.host);
    this.options.log[failures === 1 ? "warn" : "debug"]("refused a tunnel", {
      address: request.host,
      reason: ending.message,
    });
    request.refuse(ending);
  }

  #reviewLogins(): void {
    for (const [link, login] of this.#logins) {
      const peer = this.#authenticate(login.request);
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
