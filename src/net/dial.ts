import { connect, isIP, type LookupFunction, type Socket } from "node:net";
import { formatAddress } from "../base/text/address.ts";
import { StowlineError } from "../base/errors.ts";
import { canonicalHost, isHostName, withoutBrackets } from "./address.ts";
import type { AcceptedCertificate, Trust } from "./tls/certificate_guard.ts";
import { explainConnectError } from "./connect_errors.ts";
import { proxyPort } from "./proxy/choose.ts";
import { requestTunnel } from "./proxy/connect.ts";
import { waitOn } from "./socket_wait.ts";
import { awaitHandshake, startTls, type TlsOptions } from "./tls/handshake.ts";

/** Where to connect, through what, and for how long to try. */
export interface DialOptions {
  host: string;
  port: number;
  tls?: TlsOptions;
  proxy?: URL;
  /** Stands in for the lookup of the name that is connected to: the proxy's if there is one, and else the host's. */
  addresses?: readonly string[];
  /** For all of it: name lookup, connection, proxy and handshake. */
  timeoutMs: number;
  signal?: AbortSignal;
}

/** An open connection, and the server's certificate if it is TLS. */
export interface Dialled {
  socket: Socket;
  certificate?: AcceptedCertificate;
}

/** What a dial has opened and is waiting for, so that a failure can close the one and name the other. */
interface Progress {
  sockets: Socket[];
  step: string;
  code: "network" | "proxy";
}

/** Opens a connection. With `tls`, it resolves only once the certificate guard has passed, and has sent no data. */
export async function dial(options: DialOptions): Promise<Dialled> {
  const { signal, timeoutMs } = options;
  const progress: Progress = { sockets: [], step: "connecting", code: "network" };
  const interrupted = Promise.withResolvers<never>();
  const cancelled = (): StowlineError =>
    new StowlineError("network", `The connection to ${options.host} was cancelled.`, { cause: signal?.reason });
  if (signal?.aborted) throw cancelled();
  const onAbort = (): void => interrupted.reject(cancelled());
  signal?.addEventListener("abort", onAbort);
  const timer = setTimeout(() => {
    const message = `Timed out after ${timeoutMs} ms while ${progress.step}. Check the link and any firewall on it.`;
    interrupted.reject(new StowlineError(progress.code, message));
  }, timeoutMs);
  try {
    return await Promise.race([establish(options, progress), interrupted.promise]);
  } catch (error) {
    for (const socket of progress.sockets.toReversed()) socket.destroy();
    throw error;
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", onAbort);
  }
}

async function establish(options: DialOptions, progress: Progress): Promise<Dialled> {
  const { host: given, port, tls, proxy, addresses } = options;
  const host = canonicalHost(given);
  if (!(isIP(host) || isHostName(host)) || !Number.isInteger(port) || port < 1 || port > 0xffff) {
    throw new StowlineError("network", `${JSON.stringify(given)}, port ${port}, is not an address. Check the URL.`);
  }
  const target = formatAddress({ host, port });
  const socket = proxy
    ? await openTunnel(proxy, target, options, progress)
    : await openTcp({ host: given, port, addresses }, target, progress);
  if (!tls) return { socket };
  progress.code = "network";
  return await secure(socket, host, target, tls, progress);
}

async function openTunnel(
  proxy: URL,
  target: string,
  { tls, addresses }: DialOptions,
  progress: Progress,
): Promise<Socket> {
  progress.code = "proxy";
  const host = canonicalHost(proxy.hostname);
  const port = proxyPort(proxy);
  const label = `the proxy ${formatAddress({ host, port })}`;
  let socket = await openTcp({ host: proxy.hostname, port, addresses }, label, progress);
  if (proxy.protocol === "https:") {
    // A pin identifies the server only, but a configured CA may well be the proxy's.
    const trust: Trust[] = [...[tls?.trust ?? []].flat().filter(({ kind }) => kind === "ca"), { kind: "ca" }];
    ({ socket } = await secure(socket, host, label, { trust, caSetting: tls?.caSetting }, progress));
  }
  progress.step = `waiting for ${label} to reach ${target}`;
  await requestTunnel(socket, proxy, target);
  return socket;
}

async function openTcp(
  { host, port, addresses }: Pick<DialOptions, "host" | "port" | "addresses">,
  label: string,
  progress: Progress,
): Promise<Socket> {
  progress.step = `connecting to ${label}`;
  try {
    const lookup = addresses && lookUpAs(addresses);
    // Every address is tried, since `localhost` may resolve to ::1 first.
    const socket = track(connect({ host: withoutBrackets(host), port, lookup, autoSelectFamily: true }), progress);
    return await waitOn(socket, "connect", () => socket.setNoDelay(true));
  } catch (cause) {
    throw new StowlineError(progress.code, `Cannot connect to ${label}: ${explainConnectError(cause)}`, { cause });
  }
}

function lookUpAs(addresses: readonly string[]): LookupFunction {
  const found = addresses.map((address) => ({ address, family: isIP(address) }));
  return (_name, _options, answer) => queueMicrotask(() => answer(null, found));
}

async function secure(raw: Socket, host: string, label: string, tls: TlsOptions, progress: Progress): Promise<Dialled> {
  progress.step = `waiting for the TLS handshake with ${label}`;
  const socket = track(startTls(raw, host, tls), progress);
  return { socket, certificate: await awaitHandshake(socket, host, label, tls) };
}

function track<S extends Socket>(socket: S, progress: Progress): S {
  progress.sockets.push(socket);
  // Between two steps, and until the caller listens, an error without a listener would end the process.
  return socket.on("error", () => {});
}
