// A client on mqtt-packet. Ready-made clients either send PUBACK before the message is stored, or stop their
// keep-alive while they wait for that.
import { Buffer } from "node:buffer";
import mqttPacket, { type IConnackPacket, type Packet } from "mqtt-packet";
import { MIB, randomBytes } from "../../base/bytes/bytes.ts";
import { type Clock, every } from "../../base/time/clock.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { IntegrationSetup } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { SerialQueue } from "../serial_queue.ts";
import { ParsedSocket } from "../parsed_socket.ts";

/** MQTT's port without TLS. */
export const DEFAULT_PORT = 1883;
const MAX_UNREAD_BYTES = MIB;
const RECEIVE_MAXIMUM = 256;
const NEVER_EXPIRES = 0xffffffff;
const MAX_KEEPALIVE_S = 0xffff;
// Each has a code in MQTT 3.1.1 and one in MQTT 5.
const WRONG_VERSION = [1, 0x84];
const BAD_CLIENT_ID = [2, 0x85];
const BAD_LOGIN = [4, 5, 0x86, 0x87];

// Its table of 65,536 buffers costs more memory than all else here.
mqttPacket.writeToStream.cacheNumbers = false;

class WrongVersion extends StowlineError {}

/** Logs in with MQTT 5, or with 3.1.1 if the broker has no other. A `probe` leaves the real session alone. */
export async function openSession(setup: IntegrationSetup, signal: AbortSignal, probe = false): Promise<MqttSession> {
  const version = setup.values.text("version");
  try {
    return await MqttSession.open(setup, version === "3.1.1" ? 4 : 5, signal, probe);
  } catch (error) {
    if (version !== "auto" || !(error instanceof WrongVersion)) throw error;
    return await MqttSession.open(setup, 4, signal, probe);
  }
}

/** Logs in and out again, and says with which version. */
export async function testBroker(setup: IntegrationSetup, signal: AbortSignal): Promise<string> {
  const session = await openSession(setup, signal, true);
  await session.disconnect();
  return `${session.connection.label} accepts the login, with MQTT ${session.version === 5 ? "5" : "3.1.1"}.`;
}

/** One logged-in connection to a broker, which it keeps alive with pings. */
export class MqttSession {
  connack!: IConnackPacket;
  readonly connection: ParsedSocket<Packet>;
  readonly #writes = new SerialQueue();
  #heard = true;

  private constructor(
    readonly version: 4 | 5,
    readonly timeoutMs: number,
    connectWith: (parse: Parse) => ParsedSocket<Packet>,
  ) {
    const parser = mqttPacket.parser({ protocolVersion: version });
    const packets: Packet[] = [];
    let broken = false;
    parser.on("packet", (packet) => void packets.push(packet)).on("error", () => broken = true);
    this.connection = connectWith((bytes) => {
      this.#heard = true;
      parser.parse(Buffer.from(bytes));
      if (!broken) return packets.splice(0).filter(({ cmd }) => cmd !== "pingresp");
      throw new StowlineError("network", `${this.connection.label} sent something that is not MQTT. Check the url.`);
    });
  }

  static async open(
    setup: IntegrationSetup,
    version: 4 | 5,
    signal: AbortSignal,
    probe: boolean,
  ): Promise<MqttSession> {
    const { name, values, host: { clock, nodeName } } = setup;
    const endpoint = new Endpoint(setup, DEFAULT_PORT);
    const password = values.secret("password");
    const socket = await endpoint.dial(signal);
    const session = new MqttSession(
      version,
      endpoint.timeoutMs,
      (parse) => new ParsedSocket(socket, endpoint.label, clock, parse, MAX_UNREAD_BYTES),
    );
    const { connection } = session;
    using _closing = connection.closeOn(signal);
    const keepalive = Math.min(MAX_KEEPALIVE_S, Math.ceil(values.durationMs("keepalive") / 1000));
    const cancelDeadline = connection.deadline(endpoint.timeoutMs, "answer the login");
    try {
      await session.send({
        cmd: "connect",
        protocolVersion: version,
        clientId: probe
          ? `stowline${randomBytes(7).toHex()}`
          : values.optional("client_id") ?? `stowline-${nodeName}-${name}`,
        clean: probe,
        keepalive,
        username: values.optional("username"),
        password: password === undefined ? undefined : Buffer.from(password),
        properties: { sessionExpiryInterval: probe ? 0 : NEVER_EXPIRES, receiveMaximum: RECEIVE_MAXIMUM },
      });
      session.connack = checkConnack((await connection.read(1))[0]!, connection.label);
    } catch (error) {
      connection.close();
      // Some old brokers hang up on a version that they do not know, or answer in a form that MQTT 5 cannot parse.
      throw hasCode(error, "network") && !signal.aborted ? new WrongVersion("network", error.message) : error;
    } finally {
      cancelDeadline();
    }
    session.#keepAlive(clock, (session.connack.properties?.serverKeepAlive || keepalive) * 1000);
    return session;
  }

  encode(packet: Packet): Uint8Array {
    return mqttPacket.generate(packet, { protocolVersion: this.version });
  }

  send(...packets: (Packet | Uint8Array)[]): Promise<void> {
    const bytes = Buffer.concat(packets.map((packet) => "cmd" in packet ? this.encode(packet) : packet));
    return this.#writes.take(() => this.connection.write(bytes, this.timeoutMs));
  }

  async disconnect(): Promise<void> {
    await this.send({ cmd: "disconnect" }).catch(() => {});
    this.connection.close();
  }

  /** Pings go on while reading is paused, and then the missing answers are this side's own doing. */
  #keepAlive(clock: Clock, keepaliveMs: number): void {
    const { connection } = this;
    if (connection.signal.aborted) return;
    let silentMs = 0;
    let unsent = false;
    const stop = every(clock, keepaliveMs / 2, () => {
      // A ping that waits behind a long write has not been asked yet, and that write has its own timeout.
      silentMs = this.#heard || connection.isPaused || unsent ? 0 : silentMs + keepaliveMs / 2;
      this.#heard = false;
      if (silentMs >= Math.max(keepaliveMs, this.timeoutMs)) {
        return connection.fail(
          new StowlineError("timeout", `${connection.label} stopped answering pings. Check the link to it.`),
        );
      }
      if (unsent) return;
      unsent = true;
      this.send({ cmd: "pingreq" }).then(() => unsent = false, () => {});
    });
    connection.signal.addEventListener("abort", stop);
  }
}

type Parse = (bytes: Uint8Array) => Packet[];

function checkConnack(packet: Packet, label: string): IConnackPacket {
  if (packet.cmd !== "connack") throw new StowlineError("network", `${label} is not an MQTT broker. Check the url.`);
  const code = packet.reasonCode ?? packet.returnCode ?? 0;
  if (code === 0) return packet;
  const refused = `${label} refused the login (code ${code}).`;
  if (WRONG_VERSION.includes(code)) throw new StowlineError("network", `${refused} Change the setting version.`);
  if (BAD_LOGIN.includes(code)) {
    throw new StowlineError("unauthorized", `${refused} Check the settings username and password.`);
  }
  const advice = BAD_CLIENT_ID.includes(code) ? "Change the setting client_id." : "Check the broker's log.";
  throw new StowlineError("unavailable", `${refused} ${advice}`);
}
