import { StowlineError } from "../../../base/errors.ts";
import { Listeners } from "../../../base/listeners.ts";
import type { Log } from "../../../base/log.ts";
import type { Cancel } from "../../../base/time/clock.ts";
import { Exchange } from "./exchange.ts";
import {
  type Audience,
  type Connected,
  type FromWorker,
  type MemberSettings,
  MISTAKES,
  type ToWorker,
} from "./protocol.ts";

/** The two connections that the main thread asks. */
export type Exchanges = Readonly<Record<"reading" | "writing", Exchange>>;

/** The database may go again while one of them runs. That must not keep the news from the others. */
class SeparateListeners<Args extends unknown[] = []> extends Listeners<Args> {
  override add(listener: (...args: Args) => void): Cancel {
    return super.add((...args) => {
      try {
        listener(...args);
      } catch (error) {
        reportError(error);
      }
    });
  }
}

/** The main thread's side of the connections: whether the database is there, and what it has announced. */
export class ServerLink {
  /** Before `upOrDown`, so that a commit in doubt is settled first. */
  readonly connected = new SeparateListeners<[Connected]>();
  readonly upOrDown = new SeparateListeners();
  readonly notified = new SeparateListeners<[Audience, string]>();
  /** The primary, as an error names it. */
  host = "PostgreSQL";
  /** True from when the database has proved to be of no use until it is back. A connection that breaks proves nothing. */
  isKnownAway = false;
  readonly #stopped = Promise.withResolvers<void>();
  #exchanges: Exchanges | undefined;
  #problem = new StowlineError("unavailable", "It has not answered yet.");
  #isOpen = false;
  #attempted = (): void => {};

  private constructor(private readonly worker: Worker, readonly settings: MemberSettings, private readonly log: Log) {
    worker.onmessage = ({ data }: MessageEvent<FromWorker>) => this.#take(data);
    this.tell({ kind: "start", settings });
  }

  /**
   * Resolves once it is connected. A hub waits for a database that is away, or throws the reason of `stop` after the
   * attempt that is under way. A mistake in the set-up is thrown.
   */
  static async open(settings: MemberSettings, log: Log, stop?: AbortSignal): Promise<ServerLink> {
    const { WORKER: { url, name } } = await import("./worker.ts");
    const link = new ServerLink(new Worker(url, { type: "module", name }), settings, log);
    for (let reported = "";;) {
      await new Promise<void>((resolve) => link.#attempted = resolve);
      link.#isOpen = link.isUp;
      if (link.isUp) return link;
      const problem = link.#problem;
      const isMistake = MISTAKES.includes(problem.code);
      if (isMistake || settings.hub === null || stop?.aborted) {
        const error = isMistake ? problem : link.awayError();
        await link.close();
        stop?.throwIfAborted();
        throw error;
      }
      if (problem.message !== reported) log.warn("waiting for the database", { error: problem.message });
      reported = problem.message;
    }
  }

  get isUp(): boolean {
    return this.#exchanges !== undefined;
  }

  /** Undefined while the database is away. Each connection has new ones. */
  get exchanges(): Exchanges | undefined {
    return this.#exchanges;
  }

  awayError(): StowlineError {
    return new StowlineError("unavailable", `The cluster's database is away. ${this.#problem.message}`);
  }

  /** Gives up both connections, so that the worker makes new ones. Returns the error for the call that found out. */
  giveUp(reason: string): StowlineError {
    this.#goDown(new StowlineError("unavailable", reason));
    return this.awayError();
  }

  tell(message: ToWorker): void {
    this.worker.postMessage(message);
  }

  async close(): Promise<void> {
    this.#isOpen = false;
    this.tell({ kind: "stop" });
    await this.#stopped.promise;
    this.giveUp("The store is closed.");
    this.worker.terminate();
  }

  #take(message: FromWorker): void {
    if (message.kind === "notified") return this.notified.emit(message.audience, message.payload);
    if (message.kind === "stopped") return this.#stopped.resolve();
    this.isKnownAway = message.kind === "down" && !message.isOnlyCut;
    if (message.kind === "up") this.#goUp(message);
    else this.#goDown(new StowlineError(message.code, message.message));
    this.#attempted();
  }

  #goUp(connected: Connected): void {
    this.#exchanges = { reading: new Exchange(connected.reading), writing: new Exchange(connected.writing) };
    this.host = connected.host;
    if (!this.#isOpen) return;
    this.log.info("the database is back", { primary: this.host });
    this.connected.emit(connected);
    this.upOrDown.emit();
  }

  #goDown(problem: StowlineError): void {
    const exchanges = this.#exchanges;
    const isNews = exchanges !== undefined || problem.message !== this.#problem.message;
    if (this.#isOpen && isNews) this.log.warn("the database is away", { error: problem.message });
    this.#problem = problem;
    this.#exchanges = undefined;
    exchanges?.reading.break();
    exchanges?.writing.break();
    // Not at once, since the call that found out may be in the middle of anything.
    if (this.#isOpen && exchanges) queueMicrotask(() => this.upOrDown.emit());
  }
}
