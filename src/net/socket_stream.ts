import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import { TLSSocket } from "node:tls";
import { KIB } from "../base/bytes/bytes.ts";
import { tcpUnder } from "./tcp_handle.ts";

const TLS_RECORD_BYTES = 16 * KIB;
// A record's header, its type and its tag, in TLS 1.3. TLS 1.2 differs by at most 7 bytes.
const TLS_RECORD_OVERHEAD_BYTES = 22;
const LAST_READ_MS = 100;

/** How much has crossed a connection, each way. */
export interface WireBytes {
  readonly sent: number;
  readonly received: number;
}

/**
 * A socket as a plain stream, for a protocol library to run on. It counts its bytes, and it stops reading from TCP while
 * its reader is behind. The runtime's TLS socket does not: when paused it reads on, and keeps all of that in memory.
 */
export class SocketStream extends Duplex {
  #sentBytes = 0;
  #isStopped = false;

  /** `inspect` sees each chunk that arrives, and may change it in place. */
  constructor(private readonly socket: Socket, inspect?: (chunk: Buffer) => void) {
    super();
    socket.on("data", (chunk: Buffer) => {
      inspect?.(chunk);
      if (!this.push(chunk)) this.#stopReading();
    });
    // After what was read has been handed on, since that may say why the connection ends.
    socket.on("close", () => {
      if (this.readableLength > 0) setTimeout(() => this.destroy(), LAST_READ_MS);
      else this.destroy();
    });
    if (socket.destroyed) this.destroy();
    socket.on("end", () => socket.destroy());
    socket.on("error", () => {});
    this.on("error", () => {});
  }

  /**
   * The bytes on TCP so far, with TLS. The runtime counts only those that it reads, so the records of what is sent are
   * worked out, and this end's half of the handshake is left out.
   */
  wireBytes(): WireBytes {
    let tcp = this.socket;
    for (let below = socketBelow(tcp); below; below = socketBelow(tcp)) tcp = below;
    return { sent: this.#sentBytes, received: tcp.bytesRead };
  }

  override _read(): void {
    this.socket.resume();
    if (!this.#isStopped) return;
    this.#isStopped = false;
    tcpUnder(this.socket)?.readStart();
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const bytes = writes.length === 1 ? writes[0]!.chunk : Buffer.concat(writes.map(({ chunk }) => chunk));
    const records = this.socket instanceof TLSSocket ? Math.ceil(bytes.length / TLS_RECORD_BYTES) : 0;
    this.#sentBytes += bytes.length + records * TLS_RECORD_OVERHEAD_BYTES;
    this.socket.write(bytes, () => done());
  }

  override _final(done: () => void): void {
    this.socket.end(() => done());
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.socket.destroy();
    done(error);
  }

  #stopReading(): void {
    this.#isStopped = true;
    this.socket.pause();
    tcpUnder(this.socket)?.readStop();
  }
}

/** The socket that a TLS socket runs on, or undefined for one of plain TCP. */
export function socketBelow(socket: Socket): Socket | undefined {
  return (socket as Socket & { _parent?: Socket | null })._parent ?? undefined;
}
