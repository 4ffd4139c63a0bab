import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { waitOn } from "./socket_wait.ts";

/** What the start of a connection has shown, and how many of its bytes the next reader is not to see. */
export interface Peeked<T> {
  readonly value: T;
  readonly usedBytes: number;
}

/**
 * Reads until `decide` can tell something from the connection's start, and puts back what it has not used. `decide` has
 * to answer, or throw, within a bounded number of bytes.
 */
export async function peek<T>(socket: Socket, decide: (start: Buffer) => Peeked<T> | undefined): Promise<T> {
  let start = Buffer.alloc(0);
  const { value } = await waitOn(socket, "readable", () => {
    for (let chunk: Buffer | null = socket.read(); chunk !== null; chunk = socket.read()) {
      start = Buffer.concat([start, chunk]);
      const peeked = decide(start);
      if (!peeked) continue;
      if (start.length > peeked.usedBytes) socket.unshift(start.subarray(peeked.usedBytes));
      return peeked;
    }
    return undefined;
  });
  return value;
}
