// The way to the hub, one layer at a time, with the dialler that the node itself uses.
import { lookup } from "node:dns/promises";
import { isIP } from "node:net";
import { type Address, addressOfUrl, formatAddress } from "../../base/text/address.ts";
import { errnoOf, messageOf } from "../../base/errors.ts";
import { DAY_MS, formatDuration, isoTime } from "../../base/text/units.ts";
import { dial, type Dialled, type DialOptions } from "../../net/dial.ts";
import { proxyPort } from "../../net/proxy/choose.ts";
import { problemText } from "../../health/problem.ts";
import { bodyLimitProblem, findBodyLimit } from "../../tunnel/agent/body_limit.ts";
import { agentCredentials, readAgentFiles } from "../../tunnel/agent/credentials.ts";
import type { HubRoute } from "../../tunnel/agent/dial.ts";
import { chooseCertificate } from "../../tunnel/hub/certificate.ts";
import { isLoadBalancer } from "../../tunnel/hub/load_balancers.ts";
import { certificateFromFiles } from "../../app/certificates.ts";
import type { Observation, Step } from "../checklist.ts";
import { proxyFor } from "../../app/tunnel.ts";
import { CLOCK_ADVICE, type MachineChecks, MAX_CLOCK_ERROR_MS } from "./machine.ts";
import { checkHandshake, checkTransports } from "./transports.ts";

const EXPIRY_WARNING_MS = 30 * DAY_MS;
const NATS_PORT = 4222;
const LOOPBACK_FOR = new Map([["0.0.0.0", "127.0.0.1"], ["::", "::1"]]);

/** The checks from an agent to one of its hubs. */
export function agentSteps(machine: MachineChecks, url: URL, timeoutMs: number): Step[] {
  const { config, self, runtime: { clock } } = machine;
  const hub = addressOfUrl(url);
  const proxy = (): URL | undefined => proxyFor(machine, url);
  const routeToHub = async (): Promise<HubRoute> => {
    const credentials = agentCredentials(await readAgentFiles(config), self);
    return { url, proxy: proxy(), credentials, timeoutMs, clock };
  };
  let skewMs: number | undefined;
  return [
    ["dns", async () => {
      // The next step reports a proxy setting that cannot be read.
      const via = await Promise.try(proxy).catch(() => null);
      if (via === null) return { skipped: "The proxy is unknown." };
      return await resolveName(via ? addressOfUrl(via) : hub, timeoutMs);
    }],
    ["proxy", async () => {
      const via = proxy();
      if (!via) return { skipped: "None is set for this hub." };
      await tryConnect({ ...hub, proxy: via, timeoutMs });
      return `${formatAddress({ ...addressOfUrl(via), port: proxyPort(via) })} grants a tunnel to the hub.`;
    }],
    ["tcp", async () => {
      if (proxy()) return `The proxy reaches ${formatAddress(hub)}.`;
      await tryConnect({ ...hub, timeoutMs });
      return `${formatAddress(hub)} accepts connections.`;
    }],
    ["tls", async () => {
      if (url.protocol !== "https:") return { skipped: `${url.origin} is not encrypted.` };
      const certificate = await checkHandshake(await routeToHub(), config.tunnel.transport);
      return describeTrusted(certificate!, clock.wallMs());
    }],
    ["login", async () => {
      const route = await routeToHub();
      if (!route.credentials.token && self.get().fleetToken) {
        throw new Error(
          "This agent has not traded its fleet token yet. It tries whenever it runs, and `stowline status` says why " +
            "it has failed.",
        );
      }
      if (!route.credentials.token && !route.credentials.certPem) {
        throw new Error("This agent has no token and no client certificate. Run `stowline join` with a join token.");
      }
      const { transport, probe: { hubTimeMs, isProxied }, summary } = await checkTransports(
        route,
        config.tunnel.transport,
      );
      skewMs = hubTimeMs && clock.wallMs() - hubTimeMs;
      const accepted = `${url.origin} accepts ${self.get().id ?? "this agent"}. ${summary}`;
      const limitBytes = isProxied && transport === "grpc" ? await findBodyLimit(route) : undefined;
      if (limitBytes === undefined) return accepted;
      const problem = bodyLimitProblem(url, limitBytes);
      if (problem.severity === "fault") throw new Error(problemText(problem));
      return { warning: `${accepted} ${problemText(problem)}` };
    }],
    ["clock", () => {
      if (skewMs === undefined) return { skipped: "The hub does not tell its time." };
      const gap = `This machine is ${formatDuration(Math.abs(skewMs))} ${skewMs < 0 ? "behind" : "ahead of"} the hub.`;
      if (Math.abs(skewMs) <= MAX_CLOCK_ERROR_MS) return gap;
      throw new Error(`${gap} One of the two clocks is wrong. ${CLOCK_ADVICE}`);
    }],
  ];
}

/** The checks of a hub's network. A hub dials nobody, so these look at its own port as an agent would. */
export function hubSteps({ config, self, running, runtime: { clock } }: MachineChecks, timeoutMs: number): Step[] {
  const { url: [url] = [], listen } = config.tunnel;
  const own = { host: LOOPBACK_FOR.get(listen!.host) ?? listen!.host, port: listen!.port };
  return [
    ["dns", () => {
      if (!url) return { warning: "tunnel.url is not set, so this hub cannot issue join tokens. Set it." };
      return resolveName(addressOfUrl(new URL(url)), timeoutMs)
        .catch((error) => ({ warning: `${messageOf(error)} It matters only if agents cannot resolve it either.` }));
    }],
    ["proxy", () => ({ skipped: "A hub dials nobody." })],
    ["tcp", async () => {
      if (own.port === 0) return { skipped: "tunnel.listen names no fixed port." };
      const failure = await tryConnect({ ...own, timeoutMs }).then(() => undefined, (error: Error) => error);
      if (running && failure) throw new Error(`${failure.message} After a change to tunnel.listen, restart the hub.`);
      if (running) return `The hub listens on ${formatAddress(listen!)}.`;
      if (failure) return { warning: "The hub is not running, so no agent can connect. Start it with `stowline run`." };
      throw new Error(`Another program listens on ${formatAddress(own)}. Stop it, or change tunnel.listen.`);
    }],
    ["tls", async () => {
      if (config.tunnel.plaintext) return { skipped: "A proxy in front of this hub ends TLS." };
      if (config.cluster.servers && !config.tunnel.cert_file) {
        return { skipped: "The certificate is the cluster's. Run `stowline doctor` on an agent." };
      }
      const certificate = chooseCertificate(config, self, certificateFromFiles(config, "tunnel"));
      if (!certificate) return { skipped: "The hub issues its certificate when it first starts." };
      if (certificate.expiresAt < clock.wallMs()) {
        throw new Error(`The hub's certificate expired at ${isoTime(certificate.expiresAt)}. Replace it.`);
      }
      const trust = { kind: "pin", fingerprints: [certificate.fingerprint] } as const;
      // From a load balancer's address, the hub takes no handshake without a PROXY header.
      const isReachable = running && own.port > 0 && !isLoadBalancer(own.host, config.tunnel.proxy_protocol_from);
      if (isReachable) await tryConnect({ ...own, timeoutMs, tls: { trust, alpn: ["h2"] } });
      return describeTrusted(certificate, clock.wallMs());
    }],
    ["login", () => ({ skipped: "A hub logs in nowhere. Run `stowline doctor` on an agent." })],
    ...config.cluster.servers ? [["cluster", () => checkNatsPorts(config.cluster.servers!, timeoutMs)] as const] : [],
  ];
}

/** Tries each server's port. It does not log in, since joining a cluster creates whatever streams are missing. */
async function checkNatsPorts(servers: readonly string[], timeoutMs: number): Promise<Observation> {
  const failures = (await Promise.all(servers.map((server) => {
    const { hostname, port } = new URL(server);
    return tryConnect({ host: hostname, port: Number(port || NATS_PORT), timeoutMs }).then(() => [], messageOf);
  }))).flat();
  if (failures.length === servers.length) throw new Error(`No server in cluster.servers answers. ${failures[0]}`);
  return failures.length > 0 ? { warning: failures.join(" ") } : "Every server in cluster.servers accepts connections.";
}

async function resolveName({ host }: Address, timeoutMs: number): Promise<Observation> {
  if (isIP(host)) return { skipped: `${host} is an address already.` };
  const late = Promise.withResolvers<never>();
  const timer = setTimeout(() => late.reject(new Error(`no answer in ${formatDuration(timeoutMs)}`)), timeoutMs);
  try {
    const found = await Promise.race([lookup(host, { all: true }), late.promise]);
    return `${host} is ${[...new Set(found.map(({ address }) => address))].join(", ")}.`;
  } catch (error) {
    throw new Error(
      `${host} does not resolve (${errnoOf(error) ?? messageOf(error)}). Check the name, and this machine's DNS ` +
        "settings. If only a proxy knows outside names, set tunnel.proxy.",
    );
  } finally {
    clearTimeout(timer);
  }
}

/** Connects, and leaves without a word. */
async function tryConnect(options: DialOptions): Promise<Dialled["certificate"]> {
  const { socket, certificate } = await dial(options);
  socket.destroy();
  return certificate;
}

function describeTrusted(
  { fingerprint, expiresAt }: { fingerprint: string; expiresAt: number },
  nowMs: number,
): Observation {
  const text = `The hub's certificate ${fingerprint.slice(0, 16)}… is valid until ${isoTime(expiresAt).slice(0, 10)}.`;
  return expiresAt - nowMs > EXPIRY_WARNING_MS ? text : { warning: `${text} Replace it; that needs no restart.` };
}
