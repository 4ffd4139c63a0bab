import { Buffer } from "node:buffer";
import { connect } from "node:net";
// @ts-ignore: the package has no types.
import simpleHl7 from "simple-hl7";
import { until } from "../../support/wait.ts";

export { simpleHl7 };

export function oru(controlId: string, value = "5.4", afterVersion = "") {
  return `MSH|^~\\&|ANALYSER|WARD3|LIS|CENTRAL|20260101120000||ORU^R01|${controlId}|P|2.5${afterVersion}\r` +
    `PID|1||4711\rOBX|1|NM|GLU||${value}\r`;
}

/** A character of the text is a byte on the wire. */
export function framed(message: string) {
  return Buffer.from(`\x0b${message}\x1c\r`, "latin1");
}

/** Sends with an independent library, and returns the ACK as that library reads it. */
export function sendWithLibrary(port: number, text: string): Promise<{ code: string; controlId: string }> {
  return new Promise((resolve, reject) => {
    const client = simpleHl7.Server.createTcpClient("127.0.0.1", port);
    // deno-lint-ignore no-explicit-any
    client.send(new simpleHl7.Parser().parse(text), (error: Error, ack: any) => {
      if (error) reject(error);
      else resolve({ code: ack.getSegment("MSA").getField(1), controlId: ack.getSegment("MSA").getField(2) });
    });
  });
}

/** A sender that writes exactly the packets that it is given. */
export function rawSender(port: number, localAddress?: string) {
  const socket = connect({ host: "127.0.0.1", port, localAddress }).setNoDelay(true).on("error", () => {});
  let heard = "";
  socket.on("data", (bytes) => heard += bytes.toString("latin1"));
  const acks = () => heard.split("\x1c\r").slice(0, -1).map((ack) => ack.slice(1));
  return {
    socket,
    acks,
    write: (bytes: Uint8Array) => new Promise((resolve) => socket.write(bytes, resolve)),
    async ask(message: string) {
      const before = acks().length;
      socket.write(framed(message));
      return await until("an ACK has come", () => acks()[before]);
    },
    [Symbol.dispose]: () => void socket.destroy(),
  };
}
