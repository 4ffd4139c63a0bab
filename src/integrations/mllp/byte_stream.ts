// One view of the runtime's two kinds of socket.
import type { Socket } from "node:net";
import { KIB } from "../../base/bytes/bytes.ts";
import { tcpUnder } from "../../net/tcp_handle.ts";

// A read that waits holds its buffer, and a thousand devices may be idle.
const IDLE_READ_BYTES = 2 * KIB;

/** A connection that is read only on request, so that a fast sender is held back by TCP. No call throws. */
export interface ByteStream {
  /** The next bytes, about `maxBytes` at most. Undefined once the connection has ended. */
  read(maxBytes: number): Promise<Uint8Array | undefined>;
  /** False if the connection has ended. */
  write(bytes: Uint8Array): Promise<boolean>;
  close(): void;
}

/** For plain TCP from a listener. Unlike a `Socket`, it still gives what a sender wrote after a write to it has failed. */
export function streamOfConnection(connection: Deno.TcpConn): ByteStream {
  let isBusy = false;
  return {
    async read(maxBytes: number): Promise<Uint8Array | undefined> {
      const buffer = new Uint8Array(isBusy ? maxBytes : IDLE_READ_BYTES);
      const count = await connection.read(buffer).catch(() => null);
      isBusy = count === buffer.length;
      return count === null ? undefined : buffer.subarray(0, count);
    },
    async write(bytes: Uint8Array): Promise<boolean> {
      try {
        for (let done = 0; done < bytes.length;) done += await connection.write(bytes.subarray(done));
        return true;
      } catch {
        return false;
      }
    },
    close: () => closeQuietly(connection),
  };
}

/** For TLS, and for what this node has dialled. It can still write after the far side has ended its half. */
export function streamOfSocket(socket: Socket): ByteStream {
  const packets: Uint8Array[] = [];
  const writes = new Set<(isWritten: boolean) => void>();
  let hasEnded = socket.destroyed;
  let wake = (): void => {};
  const end = (): void => {
    hasEnded = true;
    wake();
  };
  socket.allowHalfOpen = true;
  socket.on("end", end).on("error", end).on("close", () => {
    end();
    for (const settle of writes) settle(false);
  });
  socket.on("data", (packet: Uint8Array) => {
    packets.push(packet);
    socket.pause();
    tcpUnder(socket)?.readStop();
    wake();
  });
  return {
    async read(): Promise<Uint8Array | undefined> {
      if (packets.length === 0 && !hasEnded) {
        await new Promise<void>((resolve) => {
          wake = resolve;
          socket.resume();
          tcpUnder(socket)?.readStart();
        });
      }
      return packets.shift();
    },
    async write(bytes: Uint8Array): Promise<boolean> {
      if (socket.destroyed) return false;
      const { promise, resolve } = Promise.withResolvers<boolean>();
      writes.add(resolve);
      socket.write(bytes, (error) => resolve(!error));
      return await promise.finally(() => writes.delete(resolve));
    },
    close: () => void socket.destroy(),
  };
}

/** Closes what may be closed already. */
export function closeQuietly(resource: { close(): void }): void {
  try {
    resource.close();
  } catch {
    // It was closed already.
  }
}
