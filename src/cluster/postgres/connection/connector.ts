import { hasCode, messageOf, StowlineError } from "../../../base/errors.ts";
import type { Address } from "../../../base/text/address.ts";
import { sleep, systemClock } from "../../../base/time/clock.ts";
import { Exchange, Turn } from "./exchange.ts";
import { join, type Joined } from "./join.ts";
import type { PostgresLogin } from "./login.ts";
import { type Audience, type FromWorker, type MemberSettings, MISTAKES, type ToWorker } from "./protocol.ts";
import { pump } from "./pump.ts";
import { checkServer, noStandbyError, WAITS_FOR_STANDBY } from "./server_checks.ts";
import { QueueVacuum } from "./vacuum.ts";
import { within } from "./within.ts";

const RETRY_MS = { first: 100, max: 2000 };
const PING_EVERY_MS = 2000;
const PING_TIMEOUT_MS = 4000;
// The first may include a migration.
const JOIN_TIMEOUT_MS = { first: 600_000, later: 20_000 };

/** The worker's whole job: it keeps a process connected to whichever host is the primary. */
export class Connector {
  readonly #stopping = new AbortController();
  #settings!: MemberSettings;
  #hosts: Address[] = [];
  #logins: PostgresLogin[] = [];
  #joined: Joined | undefined;
  #hasJoined = false;
  /** The ends of the names under which this process listens for its consumers. */
  #suffixes: readonly string[] = [];
  #vacuum!: QueueVacuum;

  constructor(private readonly tell: (message: FromWorker) => void) {}

  take(message: ToWorker): void {
    if (message.kind === "start") {
      this.#settings = message.settings;
      this.#hosts = [...message.settings.url.hosts];
      this.#vacuum = new QueueVacuum(message.settings, () => this.#joined && this.#hosts[0]);
      void this.#stayConnected();
    } else if (message.kind === "consumers") {
      const before = this.#suffixes;
      this.#suffixes = message.suffixes;
      this.#listenForConsumers(before);
    } else if (message.kind === "vacuum") {
      void this.#vacuum.start(message.reason);
    } else {
      this.#stopping.abort();
      this.#hangUp();
      this.tell({ kind: "stopped" });
    }
  }

  async #stayConnected(): Promise<void> {
    const { signal } = this.#stopping;
    for (let delayMs = RETRY_MS.first; !signal.aborted; delayMs = Math.min(RETRY_MS.max, 2 * delayMs)) {
      try {
        const joined = await this.#joinPrimary();
        delayMs = RETRY_MS.first;
        await this.#serve(joined);
      } catch (error) {
        const code = error instanceof StowlineError ? error.code : "unavailable";
        const isOnlyCut = this.#joined !== undefined && !(error instanceof StowlineError);
        if (!signal.aborted) this.tell({ kind: "down", code, message: messageOf(error), isOnlyCut });
      }
      this.#hangUp();
      await sleep(systemClock, delayMs, signal);
    }
  }

  /** Tries the hosts in turn, the last primary first. */
  async #joinPrimary(): Promise<Joined> {
    const failures: unknown[] = [];
    for (const address of this.#hosts) {
      try {
        const joining = join(address, this.#settings, !this.#hasJoined, (login) => this.#logins.push(login));
        const timeoutMs = JOIN_TIMEOUT_MS[this.#hasJoined ? "later" : "first"];
        const joined = await within(timeoutMs, joining, `PostgreSQL at ${address.host} does not answer.`);
        this.#hosts = [address, ...this.#hosts.filter((other) => other !== address)];
        this.#hasJoined = true;
        return joined;
      } catch (error) {
        failures.push(error);
        this.#hangUp();
      }
    }
    const mistake = failures.find((failure) => hasCode(failure, ...MISTAKES));
    throw mistake ?? new Error(failures.map(messageOf).join(" "));
  }

  /** Throws as soon as any of the connections fails. */
  async #serve(joined: Joined): Promise<never> {
    const { label, listening, writerPid, commits } = joined;
    const reading = new Exchange();
    const writing = new Exchange();
    const ended = new AbortController();
    listening.client.on("notification", ({ channel, payload = "", processId }) => {
      if (processId !== writerPid) this.tell({ kind: "notified", audience: this.#audienceOf(channel), payload });
    });
    this.#joined = joined;
    this.tell({ kind: "up", reading: reading.memory, writing: writing.memory, host: label, commits });
    this.#listenForConsumers([]);
    try {
      await Promise.race([
        pump(joined.reading, reading),
        pump(joined.writing, writing),
        this.#ping(joined, [reading, writing], ended.signal),
        ...this.#logins.map(({ socket }) => new Promise((resolve) => socket.once("close", resolve))),
      ]);
      throw new Error(`The connection to ${label} was lost.`);
    } finally {
      ended.abort();
      reading.break();
      writing.break();
    }
  }

  /** Keeps the session alive, and notices a server that has gone silent, cannot commit, or whose settings have changed. */
  async #ping({ listening, label }: Joined, exchanges: readonly Exchange[], signal: AbortSignal): Promise<void> {
    const { client } = listening;
    const isStalled = async (): Promise<boolean> => {
      const { standbys } = await checkServer(client, label, this.#settings);
      return standbys !== "" && (await client.query(WAITS_FOR_STANDBY)).rowCount === 1;
    };
    // Twice in a row, since a standby that restarts is back in a moment.
    for (let stalls = 0; stalls < 2;) {
      await sleep(systemClock, PING_EVERY_MS, signal);
      if (signal.aborted || exchanges.some(({ turn }) => turn === Turn.broken)) return;
      stalls = await within(PING_TIMEOUT_MS, isStalled(), `${label} does not answer.`) ? stalls + 1 : 0;
    }
    throw noStandbyError(label);
  }

  #listenForConsumers(before: readonly string[]): void {
    const commands = (verb: string, these: readonly string[], butNot: readonly string[]): string =>
      these.filter((suffix) => !butNot.includes(suffix)).map((suffix) =>
        `${verb} "${this.#settings.schema}_${suffix}";`
      )
        .join("");
    const added = commands("LISTEN", this.#suffixes, before);
    // What arrived before the command took effect was not heard.
    this.#joined?.listening.client.query(added + commands("UNLISTEN", before, this.#suffixes)).then(() => {
      if (added) this.tell({ kind: "notified", audience: "consumers", payload: "" });
    }, () => {});
  }

  #audienceOf(channel: string): Audience {
    const { schema, member } = this.#settings;
    if (channel === schema) return "all";
    return channel === `${schema}_${member}` ? "member" : "consumers";
  }

  #hangUp(): void {
    this.#joined = undefined;
    this.#vacuum.hangUp();
    for (const login of this.#logins.splice(0)) login.close();
  }
}
