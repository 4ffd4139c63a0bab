// How a publication's flags and properties travel in a message's heading, in both directions.
import { Buffer, isUtf8 } from "node:buffer";
import type { IPublishPacket } from "mqtt-packet";
import * as v from "valibot";
import { textIfUtf8 } from "../../base/text/text.ts";
import type { SinkMessage, SourceMessage } from "../contract.ts";
import { extendVia, VIA, viaOf } from "./loops.ts";
import { inOrder, type Publication, type UserProperty } from "./packets.ts";
import { isMqttString, isTopic } from "./topics.ts";

const MAX_LABEL_LENGTH = 1024;
const MAX_BINARY_BYTES = 65_535;

const MqttString = v.pipe(v.string(), v.check(isMqttString));
const UserPropertiesJson = v.pipe(v.string(), v.parseJson(), v.array(v.strictTuple([MqttString, MqttString])));
const Base64 = v.pipe(v.string(), v.base64());

/** The message that a publication becomes. */
export function messageOf(publication: Publication, defaultContentType: string | undefined): SourceMessage {
  const { topic, payload, retain, properties = {} } = publication;
  const { contentType = defaultContentType, correlationData, responseTopic, payloadFormatIndicator } = properties;
  const userProperties = publication.userProperties.filter(([name]) => name !== VIA);
  const via = viaOf(publication);
  const correlationId = correlationData && correlationIdOf(correlationData);

  const metadata: Record<string, string> = { topic };
  if (retain) metadata.retain = "true";
  if (responseTopic) metadata["response-topic"] = responseTopic;
  if (payloadFormatIndicator) metadata["payload-format"] = "utf-8";
  if (correlationData && !correlationId) metadata["correlation-data"] = correlationData.toString("base64");
  if (userProperties.length > 0) metadata["user-properties"] = JSON.stringify(userProperties);
  if (via.length > 0) metadata[VIA] = via.join();
  return { payload, contentType: contentType?.slice(0, MAX_LABEL_LENGTH), correlationId, metadata };
}

/** The MQTT 5 properties to publish a message with. Undefined if its metadata names some that cannot be sent. */
export function propertiesOf(message: SinkMessage, payload: Buffer, nodeName: string): IPublishPacket["properties"] {
  const { contentType, correlationId, metadata } = message.heading;
  const { "response-topic": responseTopic = "", "correlation-data": base64 } = metadata;
  const userProperties = v.safeParse(UserPropertiesJson, metadata["user-properties"] ?? "[]");
  if (!userProperties.success || (base64 !== undefined && !v.is(Base64, base64))) return undefined;
  const correlationData = base64 === undefined ? Buffer.from(correlationId) : Buffer.from(base64, "base64");
  if (correlationData.length > MAX_BINARY_BYTES) return undefined;
  const via: UserProperty = [VIA, extendVia(message, nodeName)];
  return {
    ...contentType && isMqttString(contentType) && { contentType },
    ...correlationData.length > 0 && { correlationData },
    ...isTopic(responseTopic) && { responseTopic },
    ...metadata["payload-format"] === "utf-8" && isUtf8(payload) && { payloadFormatIndicator: true },
    userProperties: inOrder([...userProperties.output, via]),
  };
}

/** The correlation data as a correlation id, if it is a short line of text. */
function correlationIdOf(data: Uint8Array): string | undefined {
  const text = textIfUtf8(data);
  return text && text.length <= MAX_LABEL_LENGTH && isMqttString(text) ? text : undefined;
}
