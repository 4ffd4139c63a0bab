// A scriptable end of the tunnel that shares no code with the product: @grpc/grpc-js in a Node process of its own.
import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { makeCa, makeLeaf, type TestCertificate } from "./certificates.ts";
import type { Lab, Settings } from "./lab.ts";
import { reservePort } from "./ports.ts";
import { until } from "./wait.ts";

const SCRIPT = fileURLToPath(new URL("grpc_peer.mjs", import.meta.url));

/** An envelope with the field names of tunnel.proto. Bytes are base64, enums are names, and defaults are absent. */
// deno-lint-ignore no-explicit-any
export type Frame = Record<string, any>;
export type AckStep = "accept" | "ignore" | { status: string | number; reason?: string; retry_after_ms?: number };

export interface PeerOptions {
  /** As a hub, the only token that it accepts. As an agent, the one that it sends. */
  token?: string;
  /** By message type, or "*": the answer to each try of one message. The last one repeats. Default: accept. */
  acks?: Record<string, AckStep[]>;
  /** False: it neither sends nor answers heartbeats and pings. */
  heartbeats?: boolean;
  /** What a hub's heartbeat says in `max_message_bytes`. Default: nothing. */
  statedLimitBytes?: number;
  /** The frame size at which grpc-js drops the stream. Default: 4 MiB. Fixed once it listens or dials. */
  realLimitBytes?: number;
  /** An agent compresses its frames. */
  gzip?: boolean;
  plaintext?: boolean;
  /** A hub's own (default: one from `ca`), or an agent's client certificate. */
  certificate?: TestCertificate;
  /** What an agent verifies its hub against. Default: it takes any certificate. */
  caPem?: string;
}

export interface PeerEvent {
  event: "listening" | "refused" | "open" | "frame" | "end" | "closed";
  /** Streams count from 1. */
  stream?: number;
  frame?: Frame;
  headers?: Record<string, string>;
  /** The gRPC status that ended an agent's stream. */
  code?: number;
  details?: string;
}

/** Use with `await using`. */
export class GrpcPeer {
  readonly events: PeerEvent[] = [];
  readonly ca = makeCa();
  readonly #child: ChildProcessWithoutNullStreams = spawn("node", [SCRIPT]);
  readonly #exited = once(this.#child, "close");
  #stderr = "";

  private constructor(readonly port: number, private options: PeerOptions) {
    // The kill at the end can cut the last line short.
    const lines = createInterface({ input: this.#child.stdout });
    lines.on("line", (line) => this.#child.killed || this.events.push(JSON.parse(line)));
    this.#child.stderr.on("data", (text) => this.#stderr += text);
    this.#child.stdin.on("error", () => {});
    this.configure(options);
  }

  /** Listening, on `port` or a free one. */
  static async hub(options: PeerOptions = {}, port?: number) {
    const peer = new GrpcPeer(port ?? await reservePort(), { token: "token-of-the-grpc-js-hub", ...options });
    const { certPem, keyPem } = options.certificate ?? makeLeaf(peer.ca);
    peer.#command("listen", { port: peer.port, ...!options.plaintext && { certPem, keyPem } });
    await peer.untilEvent("listening");
    return peer;
  }

  /** Dialling. `untilEvent("open")` or `untilEvent("end")` says how that went. */
  static agent(hubPort: number, options: PeerOptions = {}) {
    const peer = new GrpcPeer(hubPort, options);
    peer.dial();
    return peer;
  }

  /** A Stowline agent that is set up for this hub, and not started. */
  stowlineAgent(lab: Lab, settings: Settings = {}, name = "site") {
    const { plaintext, token } = this.options;
    const caFile = join(lab.dir, `${name}-ca.pem`);
    Deno.writeTextFileSync(caFile, this.ca.certPem);
    const url = `${plaintext ? "http" : "https"}://127.0.0.1:${this.port}`;
    const trust = plaintext ? ["--plaintext"] : ["--ca-file", caFile];
    return lab.node(name, ["agent", "--id", name, "--url", url, "--token", token!, ...trust], settings);
  }

  /** Changes how it answers from now on. */
  configure(change: PeerOptions) {
    this.options = { ...this.options, ...change };
    this.#command("configure", { ...change, certificate: undefined });
  }

  /** Opens a new stream on a new connection. */
  dial() {
    const { plaintext, caPem, certificate } = this.options;
    const { certPem, keyPem } = certificate ?? {};
    this.#command("dial", { port: this.port, plaintext, caPem, certPem, keyPem });
  }

  /** On the latest stream. Bytes go out as the frame itself. */
  send(frame: Frame | Uint8Array) {
    if (frame instanceof Uint8Array) this.#command("sendRaw", frame.toBase64());
    else this.#command("send", frame);
  }

  /** Sends an application message, and returns the ACK that answers this try. */
  async deliver(message_id: string, payload: string | Uint8Array, more: Frame = {}): Promise<Frame> {
    const acks = () => this.frames("ack").filter((ack) => ack.message_id === message_id);
    const earlier = acks().length;
    const bytes = typeof payload === "string" ? new TextEncoder().encode(payload) : payload;
    this.send({ message_id, message_type: "test", attempt: 1, payload: bytes.toBase64(), ...more });
    return await this.#until(`${message_id} is answered`, () => acks()[earlier]);
  }

  endStream() {
    this.#command("endStream");
  }

  /** Closes the client, or shuts the server down gracefully. Either sends a GOAWAY. */
  closeChannel() {
    this.#command("closeChannel");
  }

  /** The control frames of one kind that have come, such as "ack" or "heartbeat". */
  frames(control: string): Frame[] {
    return this.events.flatMap(({ frame }) => frame?.control === control ? [frame[control]] : []);
  }

  /** Every try of every application message, each with its `stream`, its `bytes` and its `text`. */
  get messages(): Frame[] {
    return this.events.flatMap(({ frame, stream }) => {
      if (!frame || frame.control) return [];
      const bytes = Uint8Array.fromBase64(frame.payload ?? "");
      return [{ ...frame, stream, bytes, text: new TextDecoder().decode(bytes) }];
    });
  }

  untilMessages(count: number) {
    return this.#until(`${count} messages have come`, () => this.messages[count - 1] && this.messages);
  }

  untilFrame(control: string, count = 1) {
    return this.#until(`${control} frame ${count} has come`, () => this.frames(control)[count - 1]);
  }

  untilEvent(name: PeerEvent["event"], count = 1) {
    return this.#until(`"${name}" ${count}`, () => this.events.filter(({ event }) => event === name)[count - 1]);
  }

  async [Symbol.asyncDispose]() {
    this.#child.kill("SIGKILL");
    await this.#exited;
  }

  #command(name: string, argument?: unknown) {
    this.#child.stdin.write(`${JSON.stringify([name, argument])}\n`);
  }

  #until<T>(what: string, probe: () => T) {
    return until(`grpc-js says: ${what}`, probe).catch((error) => {
      const last = JSON.stringify(this.events.slice(-5)).slice(0, 2000);
      throw new Error(`${error.message} Its last events: ${last} ${this.#stderr}`);
    });
  }
}
