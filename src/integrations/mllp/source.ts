import { isLoopback, listenError, parseAddress } from "../../base/text/address.ts";
import { KIB } from "../../base/bytes/bytes.ts";
import { hasCode } from "../../base/errors.ts";
import { Throttle } from "../../base/time/throttle.ts";
import type { IntegrationSetup, Source, SourceContext, SourceMessage } from "../contract.ts";
import { digestOf } from "../digest.ts";
import { ackCode, acknowledge, type IntakeResult } from "./ack.ts";
import { parseAllowList } from "./allow_list.ts";
import { Deframer, frame, type MllpFrame } from "./framing.ts";
import { type Hl7, parseHl7, readable } from "./hl7.ts";

const MAX_CONNECTIONS = 64;
const READ_BYTES = 64 * KIB;
// Shorter than senders wait for an answer.
const PATIENCE_MS = 3000;
const MAX_FIELD_LENGTH = 200;
const WARNINGS_PER_MINUTE = 5;

export function create(setup: IntegrationSetup): Source {
  const listen = setup.values.text("listen");
  return {
    run: (context) => new MllpServer(setup, context).run(),
    test: (_signal, live) =>
      Promise.try(() => {
        if (live) return `The node is listening on ${listen}.`;
        openListener(setup).close();
        return `${listen} is free to listen on.`;
      }),
  };
}

function openListener({ values }: IntegrationSetup): Deno.TcpListener {
  const address = parseAddress(values.text("listen"))!;
  try {
    return Deno.listen({ hostname: address.host, port: address.port });
  } catch (cause) {
    throw listenError(cause, address, "the setting listen");
  }
}

class MllpServer {
  /** The one that has been silent for longest comes first. */
  readonly #connections = new Set<Deno.TcpConn>();
  readonly #serving = new Set<Promise<void>>();
  readonly #warnings: Throttle;

  constructor(private readonly setup: IntegrationSetup, private readonly context: SourceContext) {
    this.#warnings = new Throttle(setup.host.clock, WARNINGS_PER_MINUTE);
  }

  async run(): Promise<void> {
    const allow = this.setup.values.optional("allow");
    const isAllowed = allow ? parseAllowList(allow)! : isLoopback;
    const listener = openListener(this.setup);
    const stop = (): void => close(listener);
    this.context.signal.addEventListener("abort", stop);
    this.context.ready();
    try {
      for await (const connection of listener) {
        if (isAllowed(connection.remoteAddr.hostname)) await this.#admit(connection);
        else {
          this.#warn("refused an MLLP sender that is not on the allow-list", connection);
          close(connection);
        }
      }
    } finally {
      this.context.signal.removeEventListener("abort", stop);
      stop();
      this.#connections.forEach(close);
      await Promise.all(this.#serving);
    }
  }

  async #admit(connection: Deno.TcpConn): Promise<void> {
    this.#connections.add(connection);
    // Devices open a new connection and forget the old one, which must not lock them out in the end.
    if (this.#serving.size >= MAX_CONNECTIONS) {
      const [oldest] = this.#connections;
      this.#connections.delete(oldest!);
      close(oldest!);
      await Promise.race(this.#serving);
    }
    // A sender that goes away is no failure of the integration: it sends again what was not acknowledged.
    const serving = this.#serve(connection).catch(() => {}).finally(() => {
      close(connection);
      this.#connections.delete(connection);
      this.#serving.delete(serving);
    });
    this.#serving.add(serving);
  }

  /** Reads nothing more while it stores a message, so a fast sender is held back by TCP. */
  async #serve(connection: Deno.TcpConn): Promise<void> {
    connection.setNoDelay(true);
    connection.setKeepAlive(true);
    const deframer = new Deframer(this.setup.values.bytes("max_bytes"));
    const buffer = new Uint8Array(READ_BYTES);
    let listening = true;
    for (let count; (count = await connection.read(buffer)) !== null;) {
      if (this.#connections.delete(connection)) this.#connections.add(connection);
      for (const received of deframer.push(buffer.subarray(0, count))) {
        const message = parseHl7(received.bytes);
        const [result, text] = await this.#take(received, message);
        if (result === "unfit") this.#warn(`refused an MLLP frame: ${text}`, connection);
        const ack = acknowledge(message, result, text, this.setup.host.clock.wallMs());
        // What a sender wrote before it hung up is stored all the same.
        if (ack && listening) listening = await send(connection, frame(ack));
        if (this.context.signal.aborted) return;
      }
    }
  }

  async #take({ bytes, tooLarge }: MllpFrame, message: Hl7 | undefined): Promise<[IntakeResult, string]> {
    if (tooLarge) return ["unfit", "The message is too large"];
    if (!message) return ["unfit", "The message does not start with an MSH segment"];
    const { context, setup: { values, host: { clock } } } = this;
    // A sender that would not hear of a failure can only be made to wait.
    const waits = values.text("when_full") === "wait" || !ackCode(message, "unavailable");
    const patience = new AbortController();
    const giveUp = (): void => patience.abort();
    const cancel = waits ? undefined : clock.after(PATIENCE_MS, giveUp);
    context.signal.addEventListener("abort", giveUp);
    if (context.signal.aborted) giveUp();
    try {
      await context.storePatiently([sourceMessageOf(bytes, message)], patience.signal);
      return ["stored", ""];
    } catch (error) {
      if (hasCode(error, "too_large")) return ["unfit", "The message is too large"];
      context.signal.throwIfAborted();
      return ["unavailable", "The message cannot be stored now so send it again later"];
    } finally {
      cancel?.();
      context.signal.removeEventListener("abort", giveUp);
    }
  }

  #warn(what: string, { remoteAddr: { hostname: address } }: Deno.TcpConn): void {
    if (this.#warnings.fail(address) > WARNINGS_PER_MINUTE) return;
    this.setup.host.log.warn(what, { integration: this.setup.name, address });
  }
}

function sourceMessageOf(bytes: Uint8Array, message: Hl7): SourceMessage {
  const msh = (position: number): string =>
    readable(message, message.field("MSH", position)).slice(0, MAX_FIELD_LENGTH);
  return {
    payload: bytes,
    contentType: "x-application/hl7-v2+er7",
    metadata: { "hl7-application": msh(3), "hl7-facility": msh(4), "hl7-type": msh(9), "hl7-control-id": msh(10) },
    // All of it, and not its control id: devices count from 1 again when they are switched on.
    key: digestOf(bytes),
  };
}

async function send(connection: Deno.TcpConn, bytes: Uint8Array): Promise<boolean> {
  try {
    for (let done = 0; done < bytes.length;) done += await connection.write(bytes.subarray(done));
    return true;
  } catch {
    return false;
  }
}

function close(resource: { close(): void }): void {
  try {
    resource.close();
  } catch {
    // It was closed already.
  }
}
