// From the config to what each of a node's streams is given.
import {
  DEFAULT_HEARTBEAT_MS,
  DEFAULT_IDLE_HEARTBEAT_MS,
  MAX_IDLE_HEARTBEAT_MS,
} from "../tunnel/delivery/heartbeat.ts";
import type { LinkOptions } from "../tunnel/delivery/link_options.ts";
import { RateLimit } from "../tunnel/delivery/rate_limit.ts";
import { DEFAULT_WINDOW, DISTANT_WINDOW } from "../tunnel/delivery/window.ts";
import type { Services } from "./services.ts";

/** What all of a node's streams share. The cap and the compression follow the config as it changes. */
export function linkOptions(services: Services): Omit<LinkOptions, "transport" | "outbox" | "inbox" | "permits"> {
  const { config: { role, tunnel, outbox }, cluster, runtime: { clock, log } } = services;
  // The hubs of a cluster take a stream that outlives its agent's move for a clone, so they grant no long silence.
  const idleHeartbeatMs = role === "hub" && !cluster ? MAX_IDLE_HEARTBEAT_MS : DEFAULT_IDLE_HEARTBEAT_MS;
  return {
    clock,
    log,
    heartbeatMs: tunnel.heartbeat ?? DEFAULT_HEARTBEAT_MS,
    idleHeartbeatMs: tunnel.heartbeat ?? idleHeartbeatMs,
    ackTimeoutMs: tunnel.ack_timeout,
    window: outbox.window ?? DEFAULT_WINDOW,
    distantWindow: outbox.window ?? DISTANT_WINDOW,
    rate: new RateLimit(clock, () => services.config.tunnel.max_rate ?? 0),
    compresses: (channel) => compresses(services, channel),
  };
}

/** Whether this node may compress a channel's messages. */
export function compresses({ config, channels }: Pick<Services, "config" | "channels">, channel: string): boolean {
  return config.tunnel.compression !== "off" && channels.get(channel)?.compress !== false;
}

/** A hub's cap for one agent, in bytes a second, or 0. */
export function maxRateTo({ config: { tunnel: { max_rate_to: rates } } }: Services, peerId: string): number {
  return rates && Object.hasOwn(rates, peerId) ? rates[peerId]! : 0;
}
