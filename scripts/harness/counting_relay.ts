import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";

/** A TCP relay on loopback that counts what passes, and can give it a long round trip with no limit on bandwidth. */
export class CountingRelay {
  /** TCP's payload, both ways together. */
  bytes = 0;
  readonly #sockets = new Set<Socket>();
  readonly #server: Server;
  #targetPort = 0;

  private constructor(private readonly roundTripMs: number) {
    this.#server = createServer((near) => {
      const far = connect(this.#targetPort, "127.0.0.1");
      this.#relay(near, far);
      this.#relay(far, near);
    });
  }

  static async open(roundTripMs = 0): Promise<CountingRelay> {
    const relay = new CountingRelay(roundTripMs);
    await once(relay.#server.listen(0, "127.0.0.1"), "listening");
    return relay;
  }

  /** Sends new connections on to this port. Returns the port to dial in its place. */
  forwardTo(targetPort: number): number {
    this.#targetPort = targetPort;
    return (this.#server.address() as AddressInfo).port;
  }

  [Symbol.dispose](): void {
    this.#server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  #relay(from: Socket, to: Socket): void {
    // Timers of one length fire in the order in which they were set.
    const later = (task: () => void): unknown => this.roundTripMs > 0 ? setTimeout(task, this.roundTripMs / 2) : task();
    this.#sockets.add(from);
    from.setNoDelay(true).on("error", () => {});
    from.on("data", (chunk: Uint8Array) => {
      this.bytes += chunk.length;
      later(() => to.write(chunk));
    });
    from.once("close", () => {
      this.#sockets.delete(from);
      later(() => to.end());
    });
  }
}
