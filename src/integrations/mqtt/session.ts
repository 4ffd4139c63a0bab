// A client on mqtt-packet. The `mqtt` library can hold back a PUBACK until the message is stored, but it then handles no
// other packet. Measured with 5.17.0: of 20 waiting publications it handed over one, so each would need its own commit,
// and with a keep-alive of 2 s it dropped a healthy connection after 3.6 s, so a full store would mean endless logins.
import { Buffer } from "node:buffer";
import type { IConnackPacket, Packet } from "mqtt-packet";
import { MIB, randomBytes } from "../../base/bytes/bytes.ts";
import { type Clock, every } from "../../base/time/clock.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { IntegrationSetup } from "../contract.ts";
import { Endpoint } from "../endpoint.ts";
import { Slots } from "../slots.ts";
import { checkSessionIsOwn, clientIdOf, DEFAULT_PORT } from "./broker.ts";
import { encodePacket, FIRST_FAILURE_CODE, type MqttVersion, packetParser } from "./packets.ts";
import { ParsedSocket } from "./parsed_socket.ts";
import { describeCode } from "./reason_codes.ts";

/** The most publications that a broker may send ahead of their PUBACKs. A crash can repeat as many. */
export const RECEIVE_MAXIMUM = 1024;
const MAX_UNREAD_BYTES = MIB;
const NEVER_EXPIRES = 0xffffffff;
const MAX_KEEPALIVE_S = 0xffff;
// Each has a code in MQTT 3.1.1 and one in MQTT 5.
const WRONG_VERSION = [1, 0x84];
const BAD_CLIENT_ID = [2, 0x85];
const BAD_LOGIN = [4, 5, 0x86, 0x87];

/** The broker's own answer that it does not speak this version. */
class WrongVersion extends StowlineError {}

/** Logs in with MQTT 5, or with 3.1.1 if the broker says it has no other. A `probe` leaves the real session alone. */
export async function openSession(setup: IntegrationSetup, signal: AbortSignal, probe = false): Promise<MqttSession> {
  checkSessionIsOwn(setup);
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
  checkAbilities(session, setup.values.flag("retain"));
  return `${session.connection.label} accepts the login, with MQTT ${session.version === 5 ? "5" : "3.1.1"}.`;
}

/** Throws if the broker has said that it lacks QoS 1, or retained messages where they are needed. */
export function checkAbilities({ connack: { properties }, connection: { label } }: MqttSession, retain: boolean): void {
  if (properties?.maximumQoS === 0) {
    throw new StowlineError("unavailable", `${label} allows only QoS 0. Let it allow QoS 1.`);
  }
  if (retain && properties?.retainAvailable === false) {
    throw new StowlineError("unavailable", `${label} keeps no retained messages. Let it, or set retain=false.`);
  }
}

/** One logged-in connection to a broker, which it keeps alive with pings. */
export class MqttSession {
  connack!: IConnackPacket;
  readonly connection: ParsedSocket<Packet>;
  readonly #writes = new Slots(1);
  #heard = true;

  private constructor(
    readonly version: MqttVersion,
    readonly timeoutMs: number,
    connectWith: (parse: Parse) => ParsedSocket<Packet>,
  ) {
    const parse = packetParser(version);
    this.connection = connectWith((bytes) => {
      this.#heard = true;
      const packets = parse(bytes);
      if (packets) return packets.filter(({ cmd }) => cmd !== "pingresp");
      throw new StowlineError("network", `${this.connection.label} sent something that is not MQTT. Check the url.`);
    });
  }

  static async open(
    setup: IntegrationSetup,
    version: MqttVersion,
    signal: AbortSignal,
    probe: boolean,
  ): Promise<MqttSession> {
    const { values, host: { clock } } = setup;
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
        clientId: probe ? `stowline${randomBytes(7).toHex()}` : clientIdOf(setup),
        clean: probe,
        keepalive,
        username: values.optional("username"),
        password: password === undefined ? undefined : Buffer.from(password),
        // No Maximum Packet Size: the broker would discard a larger message, and tell nobody.
        properties: { sessionExpiryInterval: probe ? 0 : NEVER_EXPIRES, receiveMaximum: RECEIVE_MAXIMUM },
      });
      session.connack = checkConnack((await connection.read(1))[0]!, connection.label, version);
    } catch (error) {
      connection.close();
      if (version === 4 || error instanceof WrongVersion || !hasCode(error, "network")) throw error;
      // A bad link looks the same, so this is no reason to give up MQTT 5.
      throw new StowlineError("network", `${error.message} If the broker has no MQTT 5, set version=3.1.1.`);
    } finally {
      cancelDeadline();
    }
    session.#keepAlive(clock, (session.connack.properties?.serverKeepAlive || keepalive) * 1000);
    return session;
  }

  encode(packet: Packet): Uint8Array {
    return encodePacket(packet, this.version);
  }

  /** Writes the packets together, after all that were sent before. */
  send(...packets: (Packet | Uint8Array)[]): Promise<void> {
    const bytes = Buffer.concat(packets.map((packet) => "cmd" in packet ? this.encode(packet) : packet));
    return this.#writes.run(() => this.connection.write(bytes, this.timeoutMs));
  }

  /** Logs out and closes the connection. The broker keeps the session. */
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

function checkConnack(packet: Packet, label: string, version: MqttVersion): IConnackPacket {
  if (packet.cmd !== "connack") throw new StowlineError("network", `${label} is not an MQTT broker. Check the url.`);
  const code = packet.reasonCode ?? packet.returnCode ?? 0;
  if (code === 0) return packet;
  const refused = `${label} refused the login (${describeCode(code)}).`;
  // Some old brokers misread the properties of MQTT 5 as the client id, and refuse that with their own code.
  const isOlderCode = version === 5 && code < FIRST_FAILURE_CODE;
  if (WRONG_VERSION.includes(code) || (isOlderCode && BAD_CLIENT_ID.includes(code))) {
    throw new WrongVersion("network", `${refused} Change the setting version.`);
  }
  if (BAD_LOGIN.includes(code)) {
    throw new StowlineError("unauthorized", `${refused} Check the settings username and password.`);
  }
  const advice = BAD_CLIENT_ID.includes(code) ? "Change the setting client_id." : "Check the broker's log.";
  throw new StowlineError("unavailable", `${refused} ${advice}`);
}
