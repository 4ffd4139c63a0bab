import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { Log } from "../../base/log.ts";
import type { Links, TransportName } from "../../peers/links.ts";
import type { HubLink } from "./hub_link.ts";
import type { OtherHubs, SharedTunnel, StreamOrigin } from "./other_hubs.ts";
import { GRPC, type StreamEnd } from "../transport.ts";

const REPLACED: StreamEnd = { code: GRPC.unavailable, message: "A newer stream has replaced this one." };
const MAX_STREAMS = 8;
// How long an earlier stream has to show that it is alive, before a new one takes over the sending.
const CHALLENGE_MS = 2000;

/** One stream of an agent, and where it comes from. */
export interface AgentStream extends StreamOrigin {
  readonly link: HubLink;
  readonly transport: TransportName;
}

interface TrackedStream extends AgentStream {
  /** `doubted` while it has not answered since a newer stream came, and `silent` once it has taken too long. */
  liveness: "alive" | "doubted" | "silent";
  cancelChallenge?: Cancel;
}

/**
 * The streams of one agent. There are several when it has redialled before the hub noticed the old link dying, or when
 * its credentials were copied to a second machine. No stream that answers is ever thrown out, or two machines would throw
 * each other out for ever: all may deliver, the oldest gets the hub's messages, and the conflict is reported.
 */
export class AgentStreams {
  #streams: TrackedStream[] = [];
  #conflict = "";
  readonly #shared: SharedTunnel | undefined;

  constructor(
    private readonly peerId: string,
    private readonly links: Links,
    private readonly clock: Clock,
    private readonly log: Log,
    otherHubs?: OtherHubs,
  ) {
    this.#shared = otherHubs?.share(peerId, {
      probe: (answered) => this.#streams.forEach(({ link }) => link.probe(answered)),
      letGo: () => this.#streams.forEach(({ link }) => link.close(REPLACED)),
      review: () => this.#review(),
    });
  }

  /** Says that several machines are connected as this agent, or is empty. */
  get conflict(): string {
    return this.#conflict;
  }

  get isEmpty(): boolean {
    return this.#streams.length === 0;
  }

  /** Whether so many streams are alive that a further one is refused. */
  get isFull(): boolean {
    return this.#streams.filter(({ liveness }) => liveness === "alive").length >= MAX_STREAMS;
  }

  /** Takes in a new stream, and asks each earlier one to show that it is alive. */
  add(stream: AgentStream): void {
    for (const [index, tracked] of this.#streams.entries()) {
      tracked.link.supersede();
      const redialled = stream.instance !== undefined && tracked.instance === stream.instance;
      const surplus = tracked.liveness !== "alive" && index <= this.#streams.length - MAX_STREAMS;
      if (redialled || surplus) {
        tracked.link.close(REPLACED);
      } else this.#challenge(tracked);
    }
    this.#streams.push({ ...stream, liveness: "alive" });
    this.#shared?.announce(stream);
    this.links.report(this.peerId, {
      connected: true,
      last_error: null,
      last_contact: this.clock.wallMs(),
      address: stream.host,
      transport: stream.transport,
    });
    this.log.info("agent connected", { peer: this.peerId, address: stream.host, transport: stream.transport });
    this.#review();
  }

  /** Forgets a stream that has ended. After the last one, the agent is reported as disconnected. */
  remove(link: HubLink, ending: StreamEnd): void {
    this.#streams.find((tracked) => tracked.link === link)?.cancelChallenge?.();
    this.#streams = this.#streams.filter((tracked) => tracked.link !== link);
    this.#review();
    if (!this.isEmpty) return;
    this.#shared?.close();
    const last_error = ending.code === GRPC.ok ? null : ending.message;
    this.links.report(this.peerId, { connected: false, last_error, last_contact: this.clock.wallMs() - link.silentMs });
    this.log.info("agent disconnected", { peer: this.peerId, reason: ending.message });
  }

  #challenge(tracked: TrackedStream): void {
    const decide = (liveness: TrackedStream["liveness"]): void => {
      tracked.cancelChallenge?.();
      tracked.liveness = liveness;
      this.#review();
    };
    if (tracked.liveness !== "alive") return;
    tracked.liveness = "doubted";
    tracked.cancelChallenge = this.clock.after(CHALLENGE_MS, () => decide("silent"));
    tracked.link.probe(() => decide("alive"));
  }

  #review(): void {
    const open = this.#streams.filter(({ link }) => link.isOpen);
    const oldest = open.find(({ liveness }) => liveness !== "silent") ?? open.at(-1);
    const sending = this.#shared?.maySend === false ? undefined : oldest;
    for (const tracked of open) if (tracked !== sending) tracked.link.setSending(false);
    sending?.link.setSending(true);

    // A doubt does not end a conflict, or it would flicker with every redial.
    const here = open.filter(({ liveness }) => liveness === "alive" || (liveness === "doubted" && this.#conflict));
    const machines = [...here.map(({ host }) => host), ...this.#shared?.otherHosts ?? []];
    const hosts = [...new Set(machines)].join(" and ");
    const conflict = machines.length < 2
      ? ""
      : `Identity conflict: ${machines.length} machines are connected as ${this.peerId}, ` +
        `from ${hosts}. One is a clone: give it a peer of its own with \`stowline peer add\` and \`stowline join\`.`;
    if (conflict === this.#conflict) return;
    this.#conflict = conflict;
    if (conflict) this.log.error("identity conflict", { peer: this.peerId, problem: conflict });
    this.links.report(this.peerId, { conflict: conflict || null });
    for (const { link } of open) link.announce();
  }
}
