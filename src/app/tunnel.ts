import { type Address, addressOfUrl } from "../base/text/address.ts";
import { HUB } from "../base/message/delivery.ts";
import { messageOf } from "../base/errors.ts";
import { chooseProxy } from "../net/proxy/choose.ts";
import { Agent } from "../tunnel/agent/agent.ts";
import { Hub } from "../tunnel/hub/hub.ts";
import type { LinkOptions } from "../tunnel/delivery/link.ts";
import { agentCredentials, ensureHubCertificate, hubCertificate } from "./certificates.ts";
import type { Services } from "./services.ts";

const MAX_PINS = 16;

/** This node's end of the tunnel. */
export interface TunnelEnd {
  /** Where a hub listens. */
  readonly address?: Address;
  /** Reads the certificates and credentials again. Throws, and keeps the last good ones, if they are broken. */
  reload(): void;
  stop(): Promise<void>;
}

export async function startTunnel(services: Services): Promise<TunnelEnd> {
  const { self, runtime: { log } } = services;
  const end = services.cluster
    ? await (await import("./cluster_tunnel.ts")).startWhileUp(services, () => startHub(services))
    : services.config.role === "hub"
    ? await startHub(services)
    : startAgent(services);
  const unwatch = self.onChange(() => {
    try {
      end.reload();
    } catch (error) {
      log.error("could not take up the changed identity", { error: messageOf(error) });
    }
  });
  return { ...end, stop: () => (unwatch(), end.stop()) };
}

export function proxyFor(
  { config: { tunnel }, runtime }: Pick<Services, "config" | "runtime">,
  url: URL,
): URL | undefined {
  const { host, port } = addressOfUrl(url);
  return chooseProxy(host, port, { proxy: tunnel.proxy, noProxy: tunnel.no_proxy }, runtime.environment);
}

function linkOptions(
  { config, runtime }: Services,
): Pick<LinkOptions, "clock" | "log" | "heartbeatMs" | "ackTimeoutMs" | "window"> {
  const { heartbeat: heartbeatMs, ack_timeout: ackTimeoutMs } = config.tunnel;
  return { clock: runtime.clock, log: runtime.log, heartbeatMs, ackTimeoutMs, window: config.outbox.window };
}

async function startHub(services: Services): Promise<TunnelEnd> {
  const { config: { tunnel, limits }, self, outbox, inbox, peers, links, runtime: { random, log } } = services;
  let certificate = await ensureHubCertificate(services.config, self);
  const siblingPins = (): string[] =>
    services.cluster
      ? [self.get().certificate?.fingerprint ?? [], services.cluster.stores.self.filePins()].flat(2)
      : [];
  const currentPins = (): string[] => [
    ...new Set([
      ...certificate ? [certificate.fingerprint] : [],
      ...self.get().announcedPins ?? [],
      ...siblingPins(),
    ]),
  ];
  let pins = currentPins();
  const hub = new Hub({
    ...linkOptions(services),
    address: tunnel.listen!,
    keyPair: certificate,
    maxConnections: limits.max_connections,
    maxFrameBytes: limits.max_frame_bytes,
    maxMessageBytes: limits.max_message_bytes,
    failedLoginsPerMinute: limits.failed_logins_per_minute,
    peers,
    links,
    random,
    readerFor: (peerId) => outbox.readerFor(peerId),
    writerFor: (peerId) => inbox.writerFor(peerId),
    pins: () => pins,
  });
  const reload = (): void => {
    const next = certificate && hubCertificate(services.config, self);
    if (next && next.certPem !== certificate?.certPem) {
      hub.changeCertificate(certificate = next);
      log.info("serving a new certificate", { fingerprint: next.fingerprint });
    }
    if (currentPins().join() === pins.join()) return;
    pins = currentPins();
    hub.announce();
  };
  return { address: await hub.listen(), reload, stop: () => hub.stop() };
}

function startAgent(services: Services): TunnelEnd {
  const { config: { tunnel, limits }, self, outbox, inbox, links, runtime: { random, log } } = services;
  // New pins alone are no reason to leave a stream that is up: they came over it.
  const loginOf = (): string => {
    const { trust, ...login } = agentCredentials(services.config, self);
    return JSON.stringify([login, trust.filter(({ kind }) => kind === "ca")]);
  };
  let login = loginOf();
  const learnPins = (announced: readonly string[]): void => {
    const pins = announced.filter((pin) => /^[0-9a-f]{64}$/.test(pin)).slice(0, MAX_PINS);
    const known = self.get().pins ?? [];
    if (known.length === 0 || pins.length === 0 || known.join() === pins.join()) return;
    self.update("pins", "node", (now) => ({ ...now, pins }))
      .catch((error) => log.error("could not save the hub's new pins", { error: messageOf(error) }));
  };
  const agent = new Agent({
    ...linkOptions(services),
    urls: tunnel.url!.map((url) => new URL(url)),
    source: outbox.readerFor(HUB),
    sink: inbox.writerFor(HUB),
    random,
    links,
    redialMaxMs: tunnel.redial_max,
    maxFrameBytes: limits.max_frame_bytes,
    credentials: () => agentCredentials(services.config, self),
    proxyFor: (url) => proxyFor(services, url),
    learnPins,
  });
  const reload = (): void => {
    const before = login;
    login = loginOf();
    if (login !== before || !links.all().get(HUB)?.connected) agent.redial();
  };
  return { reload, stop: () => agent.stop() };
}
