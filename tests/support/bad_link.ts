import { once } from "node:events";
import net, { type Socket } from "node:net";
import type { Lab, Settings } from "./lab.ts";
import { reservePort } from "./ports.ts";

type Direction = "up" | "down";
const SLICE_MS = 20;

/** A TCP relay on loopback that can swallow, slow down or cut what passes. `up` is toward the hub. */
export class BadLink {
  /** Bytes in these directions vanish, and so does the news that a connection has closed. */
  swallow: Direction[] = [];
  bytesPerSecond = Infinity;
  connections = 0;
  readonly passed = { up: 0, down: 0 };
  readonly swallowed = { up: 0, down: 0 };
  /** Called before bytes are passed on. */
  onBytes = (_bytes: Uint8Array, _direction: Direction) => {};
  readonly #sockets = new Set<Socket>();
  readonly #server: net.Server;

  private constructor(readonly port: number, targetPort: number) {
    this.#server = net.createServer((near) => {
      this.connections++;
      const far = net.connect(targetPort, "127.0.0.1");
      this.#relay(near, far, "up");
      this.#relay(far, near, "down");
    });
  }

  static async to(targetPort: number) {
    const link = new BadLink(await reservePort(), targetPort);
    await once(link.#server.listen(link.port, "127.0.0.1"), "listening");
    return link;
  }

  cut() {
    for (const socket of this.#sockets) socket.destroy();
  }

  [Symbol.dispose]() {
    this.#server.close();
    this.cut();
  }

  async #relay(from: Socket, to: Socket, direction: Direction) {
    this.#sockets.add(from.setNoDelay(true).on("error", () => {}).once("close", () => this.#sockets.delete(from)));
    // What follows a gap would be garbage, so a connection that has lost bytes stays dead.
    let dead = false;
    try {
      for await (const chunk of from) {
        for (let offset = 0; offset < chunk.length;) {
          this.onBytes(chunk, direction);
          const slice = chunk.subarray(offset, offset += Math.min(chunk.length, this.bytesPerSecond * SLICE_MS / 1000));
          dead ||= this.swallow.includes(direction);
          (dead ? this.swallowed : this.passed)[direction] += slice.length;
          if (!dead) await new Promise((resolve) => to.write(slice, resolve));
          if (this.bytesPerSecond < Infinity) await new Promise((resolve) => setTimeout(resolve, SLICE_MS));
        }
      }
    } catch {
      // Cut.
    }
    if (!dead && !this.swallow.includes(direction)) to.destroy();
  }
}

/** A running hub and agent, connected through a relay. */
export async function pairOverBadLink(lab: Lab, settings: Settings = {}) {
  const hub = await lab.hub(settings);
  const link = await BadLink.to(hub.tunnelPort);
  const [agent] = await Promise.all([lab.agent(hub, settings), hub.start()]);
  agent.configure({ tunnel: { url: `https://127.0.0.1:${link.port}` } });
  await agent.start();
  await agent.api.untilConnected();
  return { hub, agent, link, [Symbol.dispose]: () => link[Symbol.dispose]() };
}
