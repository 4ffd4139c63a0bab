import type { Cancel, Clock } from "../../base/time/clock.ts";
import type { Log } from "../../base/log.ts";
import type { Links } from "../../peers/links.ts";
import type { HubLink } from "./hub_link.ts";
import { GRPC, type StreamEnd } from "../transport.ts";

const MAX_STREAMS = 8;
// How long an earlier stream has to show that it is alive, before a new one takes over the sending.
const CHALLENGE_MS = 2000;

export interface AgentStream {
  readonly link: HubLink;
  readonly instance: string | undefined;
  readonly host: string;
}

interface Member extends AgentStream {
  /** `doubted` while it has not answered since a newer stream came, and `silent` once it has taken too long. */
  standing: "alive" | "doubted" | "silent";
  cancelChallenge?: Cancel;
}

/**
 * The streams of one agent. There are several when it has redialled before the hub noticed the old link dying, or when
 * its identity was copied to a second machine. No stream that answers is ever thrown out, or two machines would throw
 * each other out for ever: all may deliver, the oldest gets the hub's messages, and the conflict is reported.
 */
export class AgentStreams {
  #members: Member[] = [];
  #conflict = "";

  constructor(
    private readonly peerId: string,
    private readonly links: Links,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  get conflict(): string {
    return this.#conflict;
  }

  get isEmpty(): boolean {
    return this.#members.length === 0;
  }

  get isCrowded(): boolean {
    return this.#members.filter(({ standing }) => standing === "alive").length >= MAX_STREAMS;
  }

  add(stream: AgentStream): void {
    for (const [index, member] of this.#members.entries()) {
      const redialled = stream.instance !== undefined && member.instance === stream.instance;
      const surplus = member.standing !== "alive" && index <= this.#members.length - MAX_STREAMS;
      if (redialled || surplus) {
        member.link.close({ code: GRPC.unavailable, message: "A newer stream has replaced this one." });
      } else this.#challenge(member);
    }
    this.#members.push({ ...stream, standing: "alive" });
    this.links.report(this.peerId, {
      connected: true,
      last_error: null,
      last_contact: this.clock.wallMs(),
      address: stream.host,
    });
    this.log.info("agent connected", { peer: this.peerId, address: stream.host });
    this.#review();
  }

  remove(link: HubLink, ending: StreamEnd): void {
    this.#members.find((member) => member.link === link)?.cancelChallenge?.();
    this.#members = this.#members.filter((member) => member.link !== link);
    this.#review();
    if (!this.isEmpty) return;
    const last_error = ending.code === GRPC.ok ? null : ending.message;
    this.links.report(this.peerId, { connected: false, last_error, last_contact: this.clock.wallMs() - link.silentMs });
    this.log.info("agent disconnected", { peer: this.peerId, reason: ending.message });
  }

  #challenge(member: Member): void {
    const decide = (standing: Member["standing"]): void => {
      member.cancelChallenge?.();
      member.standing = standing;
      this.#review();
    };
    if (member.standing !== "alive") return;
    member.standing = "doubted";
    member.cancelChallenge = this.clock.after(CHALLENGE_MS, () => decide("silent"));
    member.link.probe(() => decide("alive"));
  }

  #review(): void {
    const open = this.#members.filter(({ link }) => link.isOpen);
    const sending = open.find(({ standing }) => standing !== "silent") ?? open.at(-1);
    for (const member of open) if (member !== sending) member.link.setSending(false);
    sending?.link.setSending(true);

    // A doubt does not end a conflict, or it would flicker with every redial.
    const rivals = open.filter(({ standing }) => standing === "alive" || (standing === "doubted" && this.#conflict));
    const hosts = [...new Set(rivals.map(({ host }) => host))].join(" and ");
    const conflict = rivals.length < 2
      ? ""
      : `Identity conflict: ${rivals.length} machines are connected as ${this.peerId}, ` +
        `from ${hosts}. One is a clone: give it a peer of its own with \`stowline peer add\` and \`stowline join\`.`;
    if (conflict === this.#conflict) return;
    this.#conflict = conflict;
    if (conflict) this.log.error("identity conflict", { peer: this.peerId, problem: conflict });
    this.links.report(this.peerId, { conflict: conflict || null });
    for (const { link } of open) link.announce();
  }
}
