import { once } from "node:events";
import { createServer, type Socket } from "node:net";
import { messageOf } from "../../base/errors.ts";
import { type Address, isLoopback, listenError, parseAddress } from "../../base/text/address.ts";
import type { IntegrationSetup, Source, SourceContext } from "../contract.ts";
import { allowedAddresses } from "../limits/hosts.ts";
import { parseAllowList } from "./allow_list.ts";
import { closeQuietly, streamOfConnection, streamOfSocket } from "./byte_stream.ts";
import { MllpSenders } from "./senders.ts";
import { ServerTls } from "./server_tls.ts";

// All the devices of a site dial at once after a restart.
const BACKLOG = 4096;

/** Listens for devices, with TLS if it has a certificate. */
export class ListeningSource implements Source {
  readonly #address: Address;
  readonly #tls: ServerTls | undefined;
  readonly #isAllowed: (address: string) => boolean;

  constructor(private readonly setup: IntegrationSetup) {
    const { values } = setup;
    this.#address = parseAddress(values.text("listen"))!;
    this.#tls = values.optional("cert_file") ? new ServerTls(setup) : undefined;
    const allow = values.optional("allow");
    if (allow) this.#isAllowed = parseAllowList(allow)!;
    else this.#isAllowed = values.optional("ca_file") ? () => true : isLoopback;
  }

  async test(_signal: AbortSignal, live: boolean): Promise<string> {
    const listen = this.setup.values.text("listen");
    await this.#tls?.check();
    if (live) return `The node is listening on ${listen}.`;
    this.#listen(await this.#allowedAddress()).close();
    return `${listen} is free to listen on.`;
  }

  async run(context: SourceContext): Promise<void> {
    const address = await this.#allowedAddress();
    if (context.signal.aborted) return;
    const senders = new MllpSenders(this.setup, context);
    const stop = (): void => void senders.closeAll();
    context.signal.addEventListener("abort", stop);
    try {
      if (this.#tls) await this.#acceptTls(address, this.#tls, senders, context);
      else await this.#acceptPlain(address, senders, context);
    } finally {
      context.signal.removeEventListener("abort", stop);
      await senders.closeAll();
    }
  }

  /** Under limits, a name gives way to the address that was checked. */
  async #allowedAddress(): Promise<Address> {
    const { limits } = this.setup;
    const [host = this.#address.host] = limits ? await allowedAddresses(limits, this.#address.host, "listen") : [];
    return { ...this.#address, host };
  }

  #listen({ host, port }: Address): Deno.TcpListener {
    try {
      return Deno.listen({ hostname: host, port, tcpBacklog: BACKLOG });
    } catch (cause) {
      throw listenError(cause, this.#address, "the setting listen");
    }
  }

  async #acceptPlain(own: Address, senders: MllpSenders, { signal, ready }: SourceContext): Promise<void> {
    const listener = this.#listen(own);
    const stop = (): void => closeQuietly(listener);
    signal.addEventListener("abort", stop);
    ready();
    try {
      for await (const connection of listener) {
        const address = connection.remoteAddr.hostname;
        if (!this.#admits(address, senders)) {
          closeQuietly(connection);
          continue;
        }
        connection.setNoDelay(true);
        connection.setKeepAlive(true);
        await senders.makeRoom();
        senders.serve(streamOfConnection(connection), address);
      }
    } finally {
      signal.removeEventListener("abort", stop);
      stop();
    }
  }

  async #acceptTls(own: Address, tls: ServerTls, senders: MllpSenders, context: SourceContext): Promise<void> {
    /** The oldest comes first. */
    const handshaking = new Set<Socket>();
    const secure = async (raw: Socket, address: string): Promise<void> => {
      if (handshaking.size >= this.setup.values.number("max_connections")) {
        const [oldest] = handshaking;
        handshaking.delete(oldest!);
        oldest!.destroy();
      }
      handshaking.add(raw);
      try {
        const stream = streamOfSocket(await tls.accept(raw, context));
        await senders.makeRoom();
        senders.serve(stream, address);
      } catch (error) {
        raw.destroy();
        senders.leaveOut("tls_refused", `refused an MLLP sender: ${messageOf(error)}`, address);
      } finally {
        handshaking.delete(raw);
      }
    };
    const options = { noDelay: true, keepAlive: true, allowHalfOpen: true, pauseOnConnect: true };
    const server = createServer(options, (raw) => {
      const address = raw.on("error", () => {}).remoteAddress;
      if (address && this.#admits(address, senders)) secure(raw, address);
      else raw.destroy();
    });
    using _watching = await tls.watch(context);
    await once(server.listen({ ...own, backlog: BACKLOG }), "listening").catch((cause) => {
      throw listenError(cause, this.#address, "the setting listen");
    });
    context.ready();
    try {
      // It rejects at the stop too, when a failure no longer matters.
      await once(server, "close", { signal: context.signal });
    } finally {
      server.close();
      for (const raw of handshaking) raw.destroy();
    }
  }

  #admits(address: string, senders: MllpSenders): boolean {
    if (this.#isAllowed(address)) return true;
    senders.leaveOut("not_allowed", "refused an MLLP sender that is not on the allow-list", address);
    return false;
  }
}
