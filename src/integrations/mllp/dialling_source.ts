import { StowlineError } from "../../base/errors.ts";
import { sleep } from "../../base/time/clock.ts";
import type { IntegrationSetup, Source, SourceContext } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { streamOfSocket } from "./byte_stream.ts";
import { settlesWithin } from "./frame_reader.ts";
import { MLLP_PORT } from "./framing.ts";
import { MllpSenders } from "./senders.ts";

const REDIAL_MS = 250;
// A device that hangs up sooner than this, without a byte, has turned the node away.
const TURNED_AWAY_MS = 1000;

/** Keeps a connection to a device that listens, and takes what it sends. */
export class DiallingSource implements Source {
  readonly #endpoint: Endpoint;

  constructor(private readonly setup: IntegrationSetup) {
    this.#endpoint = new Endpoint(setup, MLLP_PORT);
  }

  async test(signal: AbortSignal, live: boolean): Promise<string> {
    // Many devices serve one connection, and would give a second one the messages.
    if (live) return `The node dials ${this.#endpoint.label} itself.`;
    (await this.#endpoint.dial(signal)).destroy();
    return `${this.#endpoint.label} takes connections.`;
  }

  async run(context: SourceContext): Promise<void> {
    const { signal } = context;
    const senders = new MllpSenders(this.setup, context);
    const stop = (): void => void senders.closeAll();
    signal.addEventListener("abort", stop);
    try {
      while (!signal.aborted) {
        await this.#serveOnce(senders, context);
        await sleep(this.setup.host.clock, REDIAL_MS, signal);
      }
    } finally {
      signal.removeEventListener("abort", stop);
    }
  }

  async #serveOnce(senders: MllpSenders, context: SourceContext): Promise<void> {
    const { label } = this.#endpoint;
    const socket = await this.#endpoint.dial(context.signal);
    if (context.signal.aborted) socket.destroy();
    let hasSpoken = false;
    const serving = senders.serve(streamOfSocket(socket), label);
    socket.once("data", () => {
      hasSpoken = true;
      context.ready();
    });
    if (await settlesWithin(serving, TURNED_AWAY_MS, this.setup.host.clock) && !hasSpoken) {
      const advice = "Check that it lets this machine connect, and that no other program is connected to it.";
      throw new StowlineError("network", `${label} hangs up at once. ${advice}`);
    }
    context.ready();
    await serving;
  }
}
