import { type Address, listenError } from "../base/address.ts";
import { type Clock, sleep } from "../base/clock.ts";
import type { Api } from "./api.ts";
import { type Problem, problemResponse } from "./responses.ts";

const STOPPING: Problem = {
  title: "Service Unavailable",
  status: 503,
  code: "unavailable",
  detail: "The node is shutting down. Try again when it is back.",
};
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
  #active = 0;
  #stopping = false;
  #whenIdle = (): void => {};

  constructor(
    private readonly handle: Api["handle"],
    address: Address,
    certificate: ApiCertificate | undefined,
    private readonly clock: Clock,
  ) {
    this.#server = this.#serve(address, certificate);
    this.address = { host: address.host, port: this.#server.addr.port };
  }

  /** The runtime cannot swap a certificate, so the port is opened anew. An upload under way is told to retry. */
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
    this.#stopping = true;
    // The runtime's own shutdown cuts off a body that is still arriving, so it comes last.
    this.#whenIdle = () => void this.#server.shutdown().finally(() => finished.abort());
    if (this.#active === 0) this.#whenIdle();
    await sleep(this.clock, GRACE_MS, finished.signal);
    if (this.#active > 0) void this.#server.shutdown();
  }

  async #answer(...call: Parameters<Api["handle"]>): Promise<Response> {
    if (this.#stopping) return problemResponse(STOPPING);
    this.#active++;
    try {
      return await this.handle(...call);
    } finally {
      if (--this.#active === 0) this.#whenIdle();
    }
  }

  #serve(address: Address, certificate: ApiCertificate | undefined): Deno.HttpServer<Deno.NetAddr> {
    const tls = certificate && { cert: certificate.certPem, key: certificate.keyPem };
    try {
      const options = { hostname: address.host, port: address.port, onListen: () => {}, ...tls };
      return Deno.serve(options, (request, info) => this.#answer(request, info));
    } catch (error) {
      throw listenError(error, address, "api.listen");
    }
  }
}
