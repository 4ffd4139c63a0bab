import { isIP } from "node:net";
import { StowlineError } from "../../base/errors.ts";
import { canonicalHost } from "../address.ts";
import { inNetwork } from "./networks.ts";

const DEFAULT_PORTS = new Map([["http:", 80], ["https:", 443]]);

/** The proxy to reach a host through, if any. Each setting beats its environment variables. */
export function chooseProxy(
  host: string,
  port: number,
  settings: { proxy?: string; noProxy?: string },
  env: (name: string) => string | undefined,
): URL | undefined {
  // Lower case wins, as in curl.
  const proxy = (settings.proxy ?? (env("https_proxy") || env("HTTPS_PROXY") || "")).trim();
  if (proxy === "" || proxy.toLowerCase() === "none") return undefined;
  const exceptions = (settings.noProxy ?? (env("no_proxy") || env("NO_PROXY") || "")).split(/[\s,]+/);
  const target = canonicalHost(host);
  if (exceptions.some((entry) => exempts(entry, target, port))) return undefined;
  return parseProxy(proxy, settings.proxy === undefined ? "HTTPS_PROXY" : "The proxy setting");
}

/** The port in a proxy's URL, or the default of its scheme. */
export function proxyPort(proxy: URL): number {
  const fallback = DEFAULT_PORTS.get(proxy.protocol);
  if (fallback !== undefined) return proxy.port === "" ? fallback : Number(proxy.port);
  throw new StowlineError("proxy", "Only http:// and https:// proxies are supported. Change the proxy's URL.");
}

function parseProxy(text: string, source: string): URL {
  const url = URL.parse(/^[a-z][a-z0-9+.-]*:\/\//i.test(text) ? text : `http://${text}`);
  // An @ after the host means that a bare /, ? or # cut the password short, and part of it now passes for the host.
  if (url && DEFAULT_PORTS.has(url.protocol) && !(url.pathname + url.search + url.hash).includes("@")) return url;
  throw new StowlineError(
    "proxy",
    `${source} is not an http:// or https:// URL. Write it as http://USER:PASSWORD@HOST:PORT, ` +
      "and percent-encode any punctuation in the password.",
  );
}

function exempts(entry: string, host: string, port: number): boolean {
  if (entry === "*") return true;
  const [, pattern = entry, entryPort] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  if (entryPort !== undefined && Number(entryPort) !== port) return false;
  if (isIP(host)) return inNetwork(host, pattern);
  const domain = canonicalHost(pattern.replace(/^\*?\./, ""));
  return domain !== "" && (host === domain || host.endsWith(`.${domain}`));
}
