import { messageOf } from "../base/errors.ts";
import { HUB } from "../base/message/delivery.ts";
import { addressOfUrl } from "../base/text/address.ts";
import { chooseProxy } from "../net/proxy/choose.ts";
import type { NodeCertificate } from "../net/tls/certificate_files.ts";
import { agentCredentials, type AgentFiles, readAgentFiles, savePins } from "../tunnel/agent/credentials.ts";
import { chooseCertificate, furtherPins, issueIfMissing } from "../tunnel/hub/certificate.ts";
import type { OtherHubs } from "../tunnel/hub/other_hubs.ts";
import type { TunnelEnd } from "../tunnel/tunnel_end.ts";
import { provenCertificate } from "./certificates.ts";
import { agentEnrolment, hubEnrolment } from "./fleet_enrolment.ts";
import { linkOptions, maxRateTo } from "./link_options.ts";
import type { Services } from "./services.ts";
import { reporterOf } from "./site_report.ts";

/** This node's end of the tunnel, with the files that it was last given. */
export interface RunningTunnel extends Omit<TunnelEnd, "refresh"> {
  /** Reads the certificates and credentials again. Rejects, and keeps the last good ones, if they cannot work. */
  reload(): Promise<void>;
}

/** Starts the agent, the hub, or the hub of a cluster. */
export function startTunnel(services: Services): Promise<RunningTunnel> {
  if (services.config.role === "agent") {
    return startWithFiles(services, () => readAgentFiles(services.config), (files) => startAgent(services, files));
  }
  return startWithFiles(services, () => provenCertificate(services.config, "tunnel"), async (files) => {
    if (services.config.cluster.url) {
      const { startAmongHubs } = await import("./postgres_tunnel.ts");
      return startAmongHubs(
        services,
        (others, pins) => startHub(services, files, others, pins),
        () => files()?.fingerprint,
      );
    }
    if (!services.cluster) return startHub(services, files);
    const { startWhileUp } = await import("./cluster_tunnel.ts");
    return startWhileUp(services, () => startHub(services, files), () => files()?.fingerprint);
  });
}

/** The proxy that the config or the environment sets for a hub, if any. */
export function proxyFor(
  { config: { tunnel }, runtime }: Pick<Services, "config" | "runtime">,
  url: URL,
): URL | undefined {
  const { host, port } = addressOfUrl(url);
  return chooseProxy(host, port, { proxy: tunnel.proxy, noProxy: tunnel.no_proxy }, runtime.environment);
}

async function startWithFiles<Files>(
  { self, runtime: { log } }: Services,
  readFiles: () => Promise<Files>,
  start: (lastGoodFiles: () => Files) => Promise<TunnelEnd>,
): Promise<RunningTunnel> {
  let files = await readFiles();
  const end = await start(() => files);
  const unwatch = self.onChange(() => {
    try {
      end.refresh();
    } catch (error) {
      log.error("could not take up the changed identity", { error: messageOf(error) });
    }
  });
  return {
    address: end.address,
    async reload(): Promise<void> {
      files = await readFiles();
      end.refresh();
    },
    stop(): Promise<void> {
      unwatch();
      return end.stop();
    },
  };
}

async function startHub(
  services: Services,
  fromFiles: () => NodeCertificate | undefined,
  otherHubs?: OtherHubs,
  filePins = (): string[] | undefined => services.cluster?.stores.self.filePins(),
): Promise<TunnelEnd> {
  const { config: { tunnel, limits }, self, outbox, inbox, peers, links, runtime: { random } } = services;
  await issueIfMissing(services.config, self);
  const { Hub } = await import("../tunnel/hub/hub.ts");
  const hub = new Hub({
    ...linkOptions(services),
    address: tunnel.listen!,
    loadBalancers: () => services.config.tunnel.proxy_protocol_from,
    maxConnections: limits.max_connections,
    maxFrameBytes: limits.max_frame_bytes,
    maxMessageBytes: limits.max_message_bytes,
    failedLoginsPerMinute: limits.failed_logins_per_minute,
    peers,
    links,
    otherHubs,
    random,
    maxRateTo: (peerId) => maxRateTo(services, peerId),
    readerFor: (peerId) => outbox.readerFor(peerId),
    writerFor: (peerId) => inbox.writerFor(peerId),
    onHealth: services.cluster
      ? undefined
      : (peerId, packed) => services.local.siteReports.takeFromTunnel(peerId, packed),
    certificate: () => chooseCertificate(services.config, self, fromFiles()),
    enrolment: hubEnrolment(services),
    furtherPins: () => furtherPins(self, filePins()),
  });
  return { address: await hub.listen(), refresh: () => hub.refresh(), stop: () => hub.stop() };
}

async function startAgent(services: Services, files: () => AgentFiles): Promise<TunnelEnd> {
  const { Agent } = await import("../tunnel/agent/agent.ts");
  const { config: { tunnel, limits }, self, outbox, inbox, links, runtime: { random } } = services;
  const reporter = reporterOf(services);
  return new Agent({
    ...linkOptions(services),
    // A new join token may name another hub.
    get urls(): URL[] {
      return services.config.tunnel.url!.map((url) => new URL(url));
    },
    outbox: outbox.readerFor(HUB),
    inbox: inbox.writerFor(HUB),
    random,
    links,
    redialMaxMs: tunnel.redial_max,
    maxFrameBytes: limits.max_frame_bytes,
    credentials: () => agentCredentials(files(), self),
    proxyFor: (url) => proxyFor(services, url),
    transportSetting: () => services.config.tunnel.transport,
    learnPins: (pins) => savePins(self, pins),
    problems: services.raised,
    enrolment: agentEnrolment(services),
    onlyLogsIn: services.runtime.isRehearsal,
    reportHealth: (send) => reporter.follow(send),
  });
}
