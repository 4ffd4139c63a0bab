const MEANINGS: Readonly<Record<number, string>> = {
  0x81: "malformed packet",
  0x82: "protocol error",
  0x87: "not authorized",
  0x88: "server unavailable",
  0x89: "server busy",
  0x8a: "banned",
  0x8b: "server shutting down",
  0x8d: "keep-alive timeout",
  0x8e: "session taken over",
  0x8f: "topic filter invalid",
  0x90: "topic name invalid",
  0x93: "receive maximum exceeded",
  0x95: "packet too large",
  0x96: "message rate too high",
  0x97: "quota exceeded",
  0x98: "administrative action",
  0x99: "payload format invalid",
  0x9a: "retain not supported",
  0x9b: "QoS not supported",
  0x9c: "use another server",
  0x9d: "server moved",
  0x9e: "shared subscriptions not supported",
  0x9f: "connection rate exceeded",
  0xa2: "wildcard subscriptions not supported",
};
const SESSION_TAKEN_OVER = 0x8e;

/** A reason code for an error's text, with its name in the MQTT 5 standard if that says anything. */
export function describeCode(code: number): string {
  return code in MEANINGS ? `code ${code}, ${MEANINGS[code]}` : `code ${code}`;
}

/** What to tell the operator of a broker's DISCONNECT. */
export function disconnectProblem(label: string, code: number): string {
  const advice = code === SESSION_TAKEN_OVER
    ? "Another client has the same id: change the setting client_id."
    : "Check the broker's log.";
  return `${label} ended the connection (${describeCode(code)}). ${advice}`;
}
