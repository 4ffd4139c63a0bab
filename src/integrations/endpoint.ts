import type { Socket } from "node:net";
import { formatAddress, isLoopback } from "../base/text/address.ts";
import { withoutBrackets } from "../net/address.ts";
import { dial } from "../net/dial.ts";
import { chooseProxy } from "../net/proxy/choose.ts";
import type { IntegrationSetup } from "./contract.ts";
import { allowedAddresses, checkProxyTarget } from "./limits/hosts.ts";

const KEEPALIVE_MS = 60_000;
const DEFAULT_PORTS: Readonly<Record<string, number>> = {
  "http:": 80,
  "https:": 443,
  "mqtts:": 8883,
};

/** The far side that an integration's `url` names, and the one way to reach it. */
export class Endpoint {
  readonly url: URL;
  /** HOST:PORT. The rest of a URL may hold a token, and is never shown in an error. */
  readonly label: string;
  readonly secure: boolean;
  readonly timeoutMs: number;
  readonly #host: string;
  readonly #port: number;

  constructor(private readonly setup: IntegrationSetup, defaultPort = 0) {
    this.url = new URL(setup.values.text("url"));
    this.#host = withoutBrackets(this.url.hostname);
    this.#port = Number(this.url.port || (DEFAULT_PORTS[this.url.protocol] ?? defaultPort));
    this.label = formatAddress({ host: this.#host, port: this.#port });
    this.secure = this.url.protocol.endsWith("s:");
    this.timeoutMs = setup.values.durationMs("timeout");
  }

  /** Opens a connection. The certificate files are read each time, so a renewal needs no restart. */
  async dial(signal?: AbortSignal): Promise<Socket> {
    const { values } = this.setup;
    const tls = !this.secure ? undefined : {
      trust: { kind: "ca", caPem: await values.file("ca_file") } as const,
      certPem: await values.file("cert_file"),
      keyPem: values.privateKey("key"),
      caSetting: "ca_file",
    };
    const { timeoutMs } = this;
    const proxy = this.#proxy();
    const addresses = await this.#allowedAddresses(proxy);
    const { socket } = await dial({ host: this.#host, port: this.#port, tls, proxy, addresses, timeoutMs, signal });
    return socket.setKeepAlive(true, KEEPALIVE_MS);
  }

  /** Under limits, the only addresses that the connection may be made to. Throws if there is none. */
  async #allowedAddresses(proxy: URL | undefined): Promise<string[] | undefined> {
    const { limits, values } = this.setup;
    if (!limits) return undefined;
    if (!proxy) return await allowedAddresses(limits, this.#host, "dial");
    checkProxyTarget(limits, this.#host);
    // A proxy from the environment is the site's own choice.
    return values.optional("proxy") ? await allowedAddresses(limits, proxy.hostname, "dial") : undefined;
  }

  // HTTPS_PROXY is for HTTPS to other machines. A broker or an HL7 system is reached through a proxy only on request.
  #proxy(): URL | undefined {
    const proxy = this.setup.values.optional("proxy");
    if (proxy === undefined && (this.url.protocol !== "https:" || isLoopback(this.#host))) return undefined;
    const noProxy = proxy === undefined ? undefined : "";
    return chooseProxy(this.#host, this.#port, { proxy, noProxy }, this.setup.host.environment);
  }
}
