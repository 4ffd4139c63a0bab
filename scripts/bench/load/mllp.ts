import { Buffer } from "node:buffer";
import type { Socket } from "node:net";

const START = "\x0b";
const END = "\x1c\r";

/** An HL7 message as MLLP carries it. */
export function frameOf(message: string): Buffer {
  return Buffer.from(START + message + END, "latin1");
}

/** Calls `onMessage` with each HL7 message that arrives on the socket. */
export function onFrames(socket: Socket, onMessage: (message: string) => void): void {
  let rest = "";
  socket.setEncoding("latin1").on("data", (text: string) => {
    const frames = (rest + text).split(END);
    rest = frames.pop()!;
    for (const frame of frames) onMessage(frame.slice(START.length));
  });
}
