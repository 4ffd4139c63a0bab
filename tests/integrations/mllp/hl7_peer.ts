import { Buffer } from "node:buffer";
import { connect, type Socket } from "node:net";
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
  return senderOn(connect({ host: "127.0.0.1", port, localAddress }).setNoDelay(true));
}

/** The same on any socket. */
export function senderOn(socket: Socket) {
  socket.on("error", () => {});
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

/** A character of the text is a byte. */
export function latin1(text: string) {
  return Buffer.from(text, "latin1");
}

/** A file with one batch of these messages. */
export function batchOf(...messages: string[]) {
  const header = (name: string) => `${name}|^~\\&|ANALYSER|WARD3|LIS|CENTRAL|20260101120000||||${name[0]}7\r`;
  return `${header("FHS")}${header("BHS")}${messages.join("")}BTS|${messages.length}\rFTS|1\r`;
}

/** An ACK's frame. `msa` starts at MSA-1. */
export function ackFrame(msa: string) {
  return framed(`MSH|^~\\&|||||||ACK|9|P|2.5\rMSA|${msa}\r`);
}

/** Calls back with each frame that a socket gets, and its control id. */
export function onFrames(socket: Socket, hear: (text: string, controlId: string) => void) {
  let pending = "";
  socket.on("data", (bytes) => {
    const frames = (pending + bytes.toString("latin1")).split("\x1c\r");
    pending = frames.pop()!;
    for (const text of frames) hear(text.slice(1), text.split("|")[9] ?? "");
  });
}

/** Runs a script with Debian's python3-hl7, and returns what it prints as JSON. */
export async function withPythonHl7(script: string, ...args: string[]) {
  const command = new Deno.Command("/usr/bin/python3", {
    args: ["-c", `import hl7, hl7.client, json, sys\n${script}`, ...args],
  });
  const { success, stdout, stderr } = await command.output();
  if (!success) throw new Error(new TextDecoder().decode(stderr));
  return JSON.parse(new TextDecoder().decode(stdout));
}
