// Many agents in one process: the real tunnel over real TLS, with memory in place of each one's store.
import { randomBytes } from "../../../src/base/bytes/bytes.ts";
import { type Cancel, systemClock } from "../../../src/base/time/clock.ts";
import { decodeContent, encodeContent } from "../../../src/base/message/content.ts";
import { ACCEPTED, DEFAULT_CHANNEL } from "../../../src/base/message/delivery.ts";
import type * as delivery from "../../../src/base/message/delivery.ts";
import { CONFIGS } from "../../../src/base/message/own_channels.ts";
import { Listeners } from "../../../src/base/listeners.ts";
import { createLog } from "../../../src/base/log.ts";
import { loadConfig } from "../../../src/config/load.ts";
import { type Links, type LinkState, NEVER_CONNECTED } from "../../../src/peers/links.ts";
import { DEFAULT_HEARTBEAT_MS, DEFAULT_IDLE_HEARTBEAT_MS } from "../../../src/tunnel/delivery/heartbeat.ts";
import { DEFAULT_WINDOW } from "../../../src/tunnel/delivery/window.ts";
import { Agent } from "../../../src/tunnel/agent/agent.ts";
import { type ConfigOffer, type ConfigOutcome, versionLabel } from "../../../src/sites/config/offer.ts";
import { packReport } from "../../../src/sites/packed_report.ts";
import { serve } from "../rpc.ts";
import { sampleReport } from "./sample_report.ts";

const HEADING = { type: "bench", correlationId: "", contentType: "", metadata: {} };

class MemorySite implements delivery.OutboxReader, delivery.InboxWriter, Links {
  readonly received = new Set<string>();
  readonly features = { understood: [CONFIGS], peerUnderstands: () => false, note: () => Promise.resolve() };
  /** It starts no integration, and so takes every config at once. */
  readonly configured = new Listeners<[ConfigOutcome]>();
  connections = 0;
  #waiting: delivery.Outgoing[] = [];
  #sequence = 0;
  readonly #arrivals = new Listeners();
  readonly #states = new Map<string, LinkState>();

  get isConnected(): boolean {
    return [...this.#states.values()].some(({ connected }) => connected);
  }

  enqueue(): void {
    const content = encodeContent(HEADING, randomBytes(256));
    this.#waiting.push({
      id: crypto.randomUUID(),
      sequence: ++this.#sequence,
      content,
      attempt: 1,
      enqueuedAt: Date.now(),
    });
    this.#arrivals.emit();
  }

  channels(): Promise<delivery.WaitingChannel[]> {
    return Promise.resolve(this.#waiting.length > 0 ? [{ channel: DEFAULT_CHANNEL, replays: 0 }] : []);
  }

  read(_channel: string, afterSequence: number, maxMessages: number): Promise<delivery.OutgoingPage> {
    const messages = this.#waiting.filter(({ sequence }) => sequence > afterSequence).slice(0, maxMessages);
    return Promise.resolve({ messages });
  }

  settle(_channel: string, settlements: readonly delivery.Settlement[]): Promise<void> {
    const accepted = new Set(settlements.filter(({ outcome }) => outcome.kind === "accepted").map(({ id }) => id));
    this.#waiting = this.#waiting.filter(({ id }) => !accepted.has(id));
    return Promise.resolve();
  }

  noteInFlight(): void {}

  backlog(): Promise<delivery.Backlog> {
    const heldFrom = this.#waiting[0]?.sequence ?? this.#sequence + 1;
    return Promise.resolve({ waiting: this.#waiting.length, deadLetters: 0, heldFrom });
  }

  watch(listener: () => void): Cancel {
    return this.#arrivals.add(listener);
  }

  accept(
    channel: string,
    _after: string | undefined,
    messages: readonly delivery.Message[],
  ): Promise<delivery.Verdict[]> {
    for (const { id, content } of messages) {
      if (channel === CONFIGS) this.configured.emit(outcomeOf(content));
      else this.received.add(id);
    }
    return Promise.resolve(messages.map(() => ACCEPTED));
  }

  begin(): Promise<delivery.Verdict> {
    return Promise.resolve({ kind: "rejected", reason: "This agent has no spool." });
  }

  release(): void {}

  all(): ReadonlyMap<string, LinkState> {
    return this.#states;
  }

  report(peer: string, change: Partial<LinkState>): void {
    if (change.connected) this.connections++;
    this.#states.set(peer, { ...this.#states.get(peer) ?? NEVER_CONNECTED, ...change });
  }
}

function outcomeOf(content: Uint8Array): ConfigOutcome {
  const { serial, digest, layers }: ConfigOffer = JSON.parse(new TextDecoder().decode(decodeContent(content).payload));
  return { serial, digest, state: "applied", version: versionLabel(layers), error: null, overridden: [] };
}

const sites: MemorySite[] = [];

const calls = {
  /** The timers and limits are those of the agent whose config this is. */
  dial({ config, fingerprint, tokens }: { config: string; fingerprint: string; tokens: string[] }): void {
    const { tunnel, limits } = loadConfig(config, () => undefined);
    const log = createLog({ level: "error", format: "text" });
    for (const token of tokens) {
      const site = new MemorySite();
      const report = sampleReport(sites.length % 10 === 0);
      sites.push(site);
      new Agent({
        urls: tunnel.url!.map((url) => new URL(url)),
        outbox: site,
        inbox: site,
        links: site,
        clock: systemClock,
        random: Math.random,
        log,
        heartbeatMs: DEFAULT_HEARTBEAT_MS,
        idleHeartbeatMs: DEFAULT_IDLE_HEARTBEAT_MS,
        compresses: () => true,
        ackTimeoutMs: tunnel.ack_timeout,
        redialMaxMs: tunnel.redial_max,
        window: DEFAULT_WINDOW,
        maxFrameBytes: limits.max_frame_bytes,
        credentials: () => ({ token, trust: [{ kind: "pin", fingerprints: [fingerprint] }] }),
        proxyFor: () => undefined,
        learnPins: () => {},
        reportHealth(send): Cancel {
          send(packReport(report));
          return site.configured.add((fleet_config) => send(packReport({ ...report, fleet_config })));
        },
      });
    }
  },
  enqueue: (): void => sites.forEach((site) => site.enqueue()),
  forgetConnections: (): void => sites.forEach((site) => site.connections = 0),
  countConnected: (): number => sites.filter((site) => site.isConnected && site.connections > 0).length,
  countHaving: (messages: number): number => sites.filter((site) => site.received.size === messages).length,
};

export type FleetCalls = typeof calls;

await serve(calls);
