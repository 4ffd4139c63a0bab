// `node:http` parses all that one read brings, which can be thousands of pipelined requests, and each takes kilobytes
// until it is answered. So the parser is taken off the socket, and gets the bytes a few requests at a time.
import type { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { tcpUnder } from "../../net/tcp_handle.ts";

const HEAD_END = "\r\n\r\n";
// Without it, a body that is full of blank lines would be cut into crumbs.
const MIN_PIECE_BYTES = 256;

/** Gives bytes to the parser of one connection. */
export type ParseBytes = (bytes: Buffer) => void;

/** Lets `serveHttp` take the socket on, but not read from it. Returns the way to its parser. */
export function takeParser(socket: Socket, serveHttp: (socket: Socket) => void): ParseBytes {
  // Otherwise the parser reads from the handle itself.
  Object.assign((socket as Socket & { _handle?: object | null })._handle ?? {}, { _consumed: true });
  serveHttp(socket);
  const parse = socket.listeners("data").at(-1) as ParseBytes;
  socket.off("data", parse);
  stopReadingWhilePaused(socket);
  return parse;
}

/** By itself a paused socket reads on until its buffer is full, and one with TLS for ever. */
function stopReadingWhilePaused(socket: Socket): void {
  const read = socket._read.bind(socket);
  socket._read = (size) => {
    if (!socket.isPaused()) read(size);
  };
  socket.on("pause", () => tcpUnder(socket)?.readStop());
  socket.on("resume", () => {
    if (!socket.isPaused()) tcpUnder(socket)?.readStart();
  });
}

/**
 * Where the piece that begins at `start` ends. A piece completes the heads of only a few requests. The bytes are given
 * as Latin-1, since the runtime searches a string forty times as fast as a buffer.
 */
export function pieceEnd(bytes: string, start: number): number {
  const headEnd = bytes.indexOf(HEAD_END, start + MIN_PIECE_BYTES);
  return headEnd < 0 ? bytes.length : headEnd + HEAD_END.length;
}
