import type { Socket } from "node:net";
import { errnoOf, messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Clock } from "../../base/time/clock.ts";
import { inNetwork, unmapped } from "../../net/proxy/networks.ts";
import { readProxyHeader } from "../../net/proxy/proxy_header.ts";
import { LOGIN_TIMEOUT_MS } from "./login_deadline.ts";

const WARN_EVERY_MS = 60_000;

/** Whether a connection from this address has to start with a PROXY header. */
export function isLoadBalancer(host: string, networks: readonly string[]): boolean {
  return networks.some((network) => inNetwork(unmapped(host), network));
}

/** Learns from load balancers whom each of their connections is for. */
export class LoadBalancers {
  #warnedMs = -Infinity;

  constructor(private readonly clock: Clock, private readonly log: Log) {}

  /**
   * The client's address. Without a header it closes the connection and gives undefined: were the header optional, a
   * client could write its own behind a balancer that adds none.
   */
  async clientOf(socket: Socket, balancer: string): Promise<string | undefined> {
    const cancel = this.clock.after(LOGIN_TIMEOUT_MS, () => socket.destroy());
    try {
      return (await readProxyHeader(socket)).host ?? balancer;
    } catch (error) {
      // A health check may connect and leave.
      if (errnoOf(error) === undefined) this.#warn(balancer, messageOf(error));
      socket.destroy();
      return undefined;
    } finally {
      cancel();
    }
  }

  #warn(address: string, reason: string): void {
    if (this.clock.monotonicMs() - this.#warnedMs < WARN_EVERY_MS) return;
    this.#warnedMs = this.clock.monotonicMs();
    const problem = `The address is in tunnel.proxy_protocol_from, but ${reason}. ` +
      "Have the load balancer send the PROXY protocol, or take the address off the list.";
    this.log.warn("refused a connection", { address, problem });
  }
}
