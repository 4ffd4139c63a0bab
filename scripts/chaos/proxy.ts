import { once } from "node:events";
import { connect, createServer, type Server, type Socket } from "node:net";
import { setTimeout as pause } from "node:timers/promises";
import { within } from "../harness/wait.ts";

type Side = "hub" | "agent";
const SIDES: readonly Side[] = ["hub", "agent"];
const BITE_TIMEOUT_MS = 5000;

interface Connection {
  readonly sockets: Record<Side, Socket>;
  /** These sides hear nothing more on this connection, not even that it has closed. */
  readonly deaf: Set<Side>;
  /** What a stall keeps back. */
  held?: (() => void)[];
  withheldBytes: number;
}

/** The link between the agent and the hub. Each fault says whether it met a live connection. */
export class FaultyLink {
  readonly #connections = new Set<Connection>();
  readonly #server: Server = createServer({ noDelay: true }, (socket) => this.#accept(socket));
  #deafNow: readonly Side[] = [];

  constructor(private readonly hubPort: number) {}

  async listen(port: number): Promise<void> {
    await once(this.#server.listen(port, "127.0.0.1"), "listening");
  }

  get isUp(): boolean {
    return this.#live().length > 0;
  }

  reset(): boolean {
    const live = this.#live();
    for (const { sockets } of live) for (const side of SIDES) sockets[side].resetAndDestroy();
    return live.length > 0;
  }

  /** As when a firewall forgets a connection: it never recovers, and the nodes have to notice by themselves. */
  async drop(towards: readonly Side[], holdMs: number): Promise<boolean> {
    const [live, before] = [this.#live(), new Set(this.#connections)];
    this.#deafNow = towards;
    for (const connection of live) for (const side of towards) connection.deaf.add(side);
    const bit = await this.#hold(live, holdMs);
    this.#deafNow = [];
    // Dials made meanwhile fail now, to spare the run their timeout.
    for (const connection of this.#connections) if (!before.has(connection)) destroy(connection);
    return bit;
  }

  /** Everything arrives, but late: perhaps after a new connection has taken over. */
  async stall(holdMs: number): Promise<boolean> {
    const live = this.#live();
    for (const connection of live) connection.held = [];
    const bit = await this.#hold(live, holdMs);
    for (const connection of live) {
      for (const deliver of connection.held!) deliver();
      connection.held = undefined;
    }
    return bit;
  }

  close(): void {
    this.#server.close();
    this.#connections.forEach(destroy);
  }

  async #hold(live: readonly Connection[], holdMs: number): Promise<boolean> {
    for (const connection of live) connection.withheldBytes = 0;
    await pause(holdMs);
    return within(BITE_TIMEOUT_MS, () => live.some(({ withheldBytes }) => withheldBytes > 0));
  }

  #live(): Connection[] {
    return [...this.#connections].filter(({ deaf, sockets }) =>
      deaf.size === 0 && SIDES.every((side) => sockets[side].readyState === "open")
    );
  }

  #accept(agent: Socket): void {
    const sockets = { agent, hub: connect({ host: "127.0.0.1", port: this.hubPort, noDelay: true }) };
    const connection: Connection = { sockets, deaf: new Set(this.#deafNow), withheldBytes: 0 };
    this.#connections.add(connection);
    for (const [from, to] of [["agent", "hub"], ["hub", "agent"]] as const) {
      const pass = (bytes: number, deliver: () => void): void => {
        if (!connection.deaf.has(to) && !connection.held) return deliver();
        connection.withheldBytes += bytes;
        connection.held?.push(deliver);
      };
      // The tunnel's own window bounds what can pile up here.
      sockets[from].on("data", (chunk: Uint8Array) => pass(chunk.length, () => sockets[to].write(chunk)));
      sockets[from].on("error", () => {}).on("close", () => {
        pass(0, () => sockets[to].end());
        if (sockets[to].destroyed) this.#connections.delete(connection);
      });
    }
  }
}

function destroy({ sockets }: Connection): void {
  for (const side of SIDES) sockets[side].destroy();
}
