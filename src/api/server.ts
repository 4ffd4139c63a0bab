import { type Address, listenError } from "../base/address.ts";
import { type Clock, sleep } from "../base/clock.ts";
import type { Api } from "./api.ts";

const GRACE_MS = 5000;
const REBIND_TRIES = 100;

export interface ApiCertificate {
  readonly certPem: string;
  readonly keyPem: string;
}

/** The API's port. */
export class ApiServer {
  readonly address: Address;
  #server: Deno.HttpServer<Deno.NetAddr>;

  constructor(
    private readonly handle: Api["handle"],
    address: Address,
    certificate: ApiCertificate | undefined,
    private readonly clock: Clock,
  ) {
    this.#server = this.#serve(address, certificate);
    this.address = { host: address.host, port: this.#server.addr.port };
  }

  /** The runtime cannot swap a certificate, so the port is opened anew. Requests under way finish on the old one. */
  async changeCertificate(certificate: ApiCertificate): Promise<void> {
    void this.#server.shutdown();
    for (let tries = 1;; tries++) {
      try {
        this.#server = this.#serve(this.address, certificate);
        return;
      } catch (error) {
        if (tries === REBIND_TRIES) throw error;
        await sleep(this.clock, 10);
      }
    }
  }

  /** Lets the requests under way finish, for a few seconds. */
  async stop(): Promise<void> {
    const finished = new AbortController();
    void this.#server.shutdown().finally(() => finished.abort());
    await sleep(this.clock, GRACE_MS, finished.signal);
  }

  #serve(address: Address, certificate: ApiCertificate | undefined): Deno.HttpServer<Deno.NetAddr> {
    const tls = certificate && { cert: certificate.certPem, key: certificate.keyPem };
    try {
      return Deno.serve({ hostname: address.host, port: address.port, onListen: () => {}, ...tls }, this.handle);
    } catch (error) {
      throw listenError(error, address, "api.listen");
    }
  }
}
