// mqtt-packet, with the two places mended where it differs from what brokers send.
import { Buffer } from "node:buffer";
import mqttPacket, { type IPublishPacket, type Packet } from "mqtt-packet";
import constants from "mqtt-packet/constants.js";

/** The protocol level of CONNECT: 4 is MQTT 3.1.1. */
export type MqttVersion = 4 | 5;

/** A user property's name and value. A name may repeat, and the order counts. */
export type UserProperty = [name: string, value: string];

/** A PUBLISH as it was received. */
export interface Publication extends IPublishPacket {
  readonly payload: Buffer;
  readonly userProperties: readonly UserProperty[];
}

interface PairParser {
  _parseStringPair(): { name: string; value: string };
}

/** In MQTT 5, every reason code from this one up is a failure. */
export const FIRST_FAILURE_CODE = 0x80;

// Its table of 65,536 buffers costs more memory than all else here.
mqttPacket.writeToStream.cacheNumbers = false;

// It rejects a code that the standard does not list for that packet, such as Mosquitto's "too large" in a PUBACK.
const { MQTT5_PUBACK_PUBREC_CODES, MQTT5_SUBACK_CODES, MQTT5_DISCONNECT_CODES } = constants;
for (const known of [MQTT5_PUBACK_PUBREC_CODES, MQTT5_SUBACK_CODES, MQTT5_DISCONNECT_CODES]) {
  for (let code = FIRST_FAILURE_CODE; code <= 0xff; code++) (known as Record<number, string>)[code] ??= "Failure";
}

/** A function that turns a connection's next bytes into the packets that they complete, or undefined if it cannot. */
export function packetParser(version: MqttVersion): (bytes: Uint8Array) => Packet[] | undefined {
  const parser = mqttPacket.parser({ protocolVersion: version });
  const packets: Packet[] = [];
  const userProperties: UserProperty[] = [];
  let broken = false;

  // It groups user properties by name, which loses their order and any empty value, so they are noted as it reads them.
  const pairParser = parser as unknown as PairParser;
  const parsePair = pairParser._parseStringPair.bind(parser);
  pairParser._parseStringPair = () => {
    const pair = parsePair();
    userProperties.push([pair.name, pair.value]);
    return pair;
  };

  parser.on("packet", (packet) => {
    packets.push(Object.assign(packet, { userProperties: userProperties.splice(0) }));
  });
  parser.on("error", () => {
    broken = true;
  });
  return (bytes) => {
    parser.parse(Buffer.from(bytes));
    return broken ? undefined : packets.splice(0);
  };
}

/** True for a PUBLISH that `packetParser` gave. */
export function isPublication(packet: Packet): packet is Publication {
  return packet.cmd === "publish";
}

/** A packet's bytes. */
export function encodePacket(packet: Packet, version: MqttVersion): Uint8Array {
  return mqttPacket.generate(packet, { protocolVersion: version });
}

/** User properties in the form that mqtt-packet writes in order: a list of single pairs, which its types leave out. */
export function inOrder(userProperties: readonly UserProperty[]): Record<string, string> {
  return userProperties.map(([name, value]) => ({ [name]: value })) as unknown as Record<string, string>;
}
