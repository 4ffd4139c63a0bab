import { KIB, randomBytes } from "../../base/bytes/bytes.ts";
import { messageOf } from "../../base/errors.ts";
import { HUB } from "../../base/message/delivery.ts";
import { backoffMs } from "../../base/time/backoff.ts";
import { type Random, sleep } from "../../base/time/clock.ts";
import { problemText } from "../../health/problem.ts";
import type { RaisedProblems } from "../../health/raised_problems.ts";
import type { Links, TransportName } from "../../peers/links.ts";
import type { LinkOptions } from "../delivery/link_options.ts";
import { GrpcTransport } from "../grpc/transport.ts";
import { GRPC } from "../transport.ts";
import type { TunnelEnd } from "../tunnel_end.ts";
import { AgentLink, type AgentLinkOptions, type FrameSizeTest, type HubReport } from "./agent_link.ts";
import { bodyLimitProblem, CONTENT_TOO_LARGE } from "./body_limit.ts";
import { type AgentCredentials, loginOf } from "./credentials.ts";
import { explainEnding, type HubRoute, isProtocolRefused, isProxied } from "./dial.ts";
import type { EnrolFailure } from "./enrol.ts";
import { GrpcRetry } from "./grpc_retry.ts";
import { KnownBodyLimits } from "./known_body_limits.ts";
import { openStream } from "./open_stream.ts";
import { probeHub } from "./probe.ts";
import { SmallFrames } from "./small_frames.ts";
import { TransportChoice, type TransportSetting } from "./transport_choice.ts";

const FIRST_REDIAL_MS = 200;
// A stream that lived this long was a success, and the next failure starts the backoff afresh.
const STABLE_MS = 5000;
const MAX_RECONNECT_DELAY_MS = 3_600_000;
const MIN_DIAL_TIMEOUT_MS = 5000;
// Less is noise, and would have an idle node write to its disk.
const SKEW_STEP_MS = 2000;
// A stream that met a body limit before it had sent this much carried only heartbeats: its next frame can never fit.
const MIN_PROGRESS_BYTES = 2 * KIB;
const UNAUTHORIZED = 401;

/** Where an agent dials, how it logs in, and what each of its streams is given. */
export interface AgentOptions
  extends Omit<LinkOptions, "transport" | "permits">, Pick<AgentLinkOptions, "reportHealth"> {
  /** The hubs, which are tried in turn. */
  readonly urls: readonly URL[];
  readonly random: Random;
  readonly links: Links;
  readonly redialMaxMs: number;
  readonly maxFrameBytes: number;
  /** Where a proxy's body limit is reported. */
  readonly problems?: Pick<RaisedProblems, "raise" | "clear">;
  /** It shows that it can log in, and opens no stream: that belongs to the node that runs beside it. */
  readonly onlyLogsIn?: boolean;
  /** While it is due, a dial trades the agent's fleet token, and opens no stream. */
  readonly enrolment?: {
    isDue(): boolean;
    enrol(route: HubRoute & { readonly transport: TransportName }): Promise<EnrolFailure | undefined>;
  };
  /** Asked again for every dial, so that none of it needs a restart. */
  credentials(): AgentCredentials;
  proxyFor(url: URL): URL | undefined;
  /** `auto` without it. */
  transportSetting?(): TransportSetting;
  /** The hub has said which certificates to accept from now on. */
  learnPins(pins: readonly string[]): Promise<void> | void;
}

/** How a dial, or the stream that it opened, came to its end. */
interface Attempt {
  readonly error: string;
  readonly openMs: number;
  /** Set if the hub asked for a reconnect. */
  readonly redialInMs?: number;
  /** Nothing is wrong with the link: the stream carried all that a proxy allows one request, or made way for gRPC. */
  readonly isReplaced?: boolean;
  /** The transport did not get through, and the other one may. Never set for a refused certificate or login. */
  readonly isBlocked?: boolean;
}

/** Keeps one stream open to a hub: dialling → open → waiting → dialling, until it is stopped. */
export class Agent implements TunnelEnd {
  readonly #instance = randomBytes(12).toHex();
  readonly #lastErrors = new Map<string, string | null>();
  readonly #bodyLimits: KnownBodyLimits;
  readonly #smallFrames = new SmallFrames();
  readonly #choice: TransportChoice;
  readonly #grpcRetry: GrpcRetry;
  readonly #running: Promise<void>;
  #stopped = false;
  #login: string;
  /** Ends the dial or the wait that is under way. */
  #interrupt = new AbortController();
  #link: AgentLink | undefined;
  /** The transport of the last dial. */
  #transport: TransportName = "grpc";
  #sizeTest: FrameSizeTest | undefined;

  constructor(private readonly options: AgentOptions) {
    this.#bodyLimits = new KnownBodyLimits(options.log, options.problems);
    this.#choice = new TransportChoice(options.transportSetting ?? (() => "auto"), options.links.all().get(HUB));
    this.#grpcRetry = new GrpcRetry(options.clock, options.random);
    this.#login = loginOf(options.credentials());
    this.#running = this.#run();
  }

  /** Dials again at once if the credentials or the transport have changed, or if there is no stream to disturb. */
  refresh(): void {
    const { credentials, links } = this.options;
    const before = this.#login;
    this.#login = loginOf(credentials());
    const hasChanged = this.#login !== before || !this.#choice.allows(this.#transport);
    if (hasChanged || !links.all().get(HUB)?.connected) this.redial();
  }

  /** Leaves the stream, or ends the wait, and dials again at once. */
  redial(): void {
    this.#interrupt.abort();
    this.#link?.close({ code: GRPC.ok, message: "The agent is leaving." });
  }

  /** Ends the stream, and resolves once all that it carried is settled. */
  stop(): Promise<void> {
    this.#stopped = true;
    this.redial();
    return this.#running;
  }

  async #run(): Promise<void> {
    const { clock, random, redialMaxMs } = this.options;
    let turn = 0;
    let failures = 0;
    while (!this.#stopped) {
      this.#interrupt = new AbortController();
      const { signal } = this.#interrupt;
      const { urls } = this.options;
      const url = urls[turn % urls.length]!;
      const { error, openMs, redialInMs, isReplaced } = await this.#connectOrFallBack(url, signal);
      if (isReplaced && !signal.aborted) {
        failures = 0;
        continue;
      }
      turn++;
      this.#reportDown(url, signal.aborted ? null : error);
      failures = signal.aborted || openMs >= STABLE_MS || redialInMs !== undefined ? 0 : failures + 1;
      // The backoff grows only after every hub has been tried.
      const rounds = Math.ceil(failures / urls.length);
      const jitterMs = backoffMs(rounds, { firstMs: FIRST_REDIAL_MS, maxMs: redialMaxMs }, random);
      await sleep(clock, Math.min(redialInMs ?? 0, MAX_RECONNECT_DELAY_MS) + jitterMs, signal);
    }
  }

  async #connectOrFallBack(url: URL, signal: AbortSignal): Promise<Attempt> {
    const attempt = (name: TransportName): Promise<Attempt> =>
      this.#dial(url, name, signal)
        .catch((error) => ({ error: messageOf(error), openMs: 0, isBlocked: isProtocolRefused(error) }));
    const [preferred, fallback] = this.#choice.order(url);
    const first = await attempt(preferred);
    if (!first.isBlocked || !fallback || signal.aborted) return first;
    const second = await attempt(fallback);
    if (!second.isBlocked || second.error === first.error) return second;
    const inOrder = preferred === "grpc" ? [first, second] : [second, first];
    return { ...second, error: inOrder.map(({ error }) => error).join(" Over WebSocket: ") };
  }

  async #dial(url: URL, transport: TransportName, signal: AbortSignal): Promise<Attempt> {
    const { onlyLogsIn, enrolment } = this.options;
    if (onlyLogsIn) return await this.#logIn(url, transport, signal);
    if (!enrolment?.isDue()) return await this.#connect(url, transport, signal);
    const failure = await enrolment.enrol({ ...this.#routeTo(url, signal), transport });
    if (failure) return { ...failure, openMs: 0 };
    this.#choice.prefer(url, transport);
    return { error: "", openMs: 0, isReplaced: true };
  }

  /** Counts as connected from a login until the signal aborts. */
  async #logIn(url: URL, transport: TransportName, signal: AbortSignal): Promise<Attempt> {
    const { refusal } = await probeHub({ ...this.#routeTo(url, signal), transport });
    if (refusal) return { error: explainEnding(refusal), openMs: 0, isBlocked: refusal.code === undefined };
    this.options.links.report(HUB, { connected: true, last_error: null });
    await sleep(this.options.clock, MAX_RECONNECT_DELAY_MS, signal);
    return { error: "", openMs: 0, isReplaced: true };
  }

  /** Resolves when the stream has ended. */
  async #connect(url: URL, name: TransportName, signal: AbortSignal): Promise<Attempt> {
    this.#transport = name;
    const { clock, log, links, outbox } = this.options;
    let openedMs: number | undefined;
    let mayBeLimited = false;
    let httpStatus: number | undefined;
    let isHeard = false;
    const onOpen = (): void => {
      if (openedMs !== undefined) return;
      openedMs = clock.monotonicMs();
      if (!links.all().get(HUB)?.connected) log.info("tunnel connected", { url: url.origin, transport: name });
      const certificate_expires_at = certificate?.expiresAt ?? null;
      links.report(HUB, {
        connected: true,
        last_error: null,
        last_contact: clock.wallMs(),
        address: url.origin,
        transport: name,
        certificate_expires_at,
      });
    };
    const onHeard = (): void => {
      isHeard = true;
      this.#choice.prefer(url, name);
      if (name === "grpc") this.#grpcRetry.reset();
      onOpen();
    };
    const backlog = await outbox.backlog();
    const route = this.#routeTo(url, signal);
    const bodyLimitBytes = name === "grpc" ? await this.#bodyLimits.of(route) : undefined;
    const { transport, certificate } = await openStream({
      ...route,
      transport: name,
      instance: this.#instance,
      maxFrameBytes: this.options.maxFrameBytes,
      bodyLimitBytes,
      onResponse: ({ status, headers, ending }) => {
        httpStatus = status;
        mayBeLimited = name === "grpc" && (ending ? status === CONTENT_TOO_LARGE : isProxied(headers));
        if (!ending) onOpen();
      },
    });
    const onReport = (report: HubReport): void => this.#onReport(report);
    const link = new AgentLink({
      ...this.options,
      outbox: bodyLimitBytes === undefined ? outbox : this.#smallFrames.fit(outbox, bodyLimitBytes),
      transport,
      shownAt: { links, peer: HUB },
      backlog,
      sizeTest: this.#sizeTest,
      permits: () => true,
      onHeard,
      onReport,
    });
    this.#link = link;
    link.start();
    if (signal.aborted) this.redial();
    const leftForGrpc = name === "websocket" && this.#leaveForGrpc(url, link);
    const ending = await link.ended;
    this.#sizeTest = link.sizeTest;
    if (openedMs !== undefined) links.report(HUB, { last_contact: clock.wallMs() - link.silentMs });
    const openMs = clock.monotonicMs() - (openedMs ?? Infinity);
    if (await leftForGrpc) return { error: ending.message, openMs, isReplaced: true };
    if (mayBeLimited && ending.code === undefined) this.#bodyLimits.suspect(url);
    if (transport instanceof GrpcTransport && transport.reachedBodyLimit) {
      const isUsedUp = ending.code === GRPC.ok && transport.sentBytes >= MIN_PROGRESS_BYTES &&
        !this.#smallFrames.isStuck;
      if (!isUsedUp) this.#bodyLimits.suspect(url);
      return { error: problemText(bodyLimitProblem(url, bodyLimitBytes!)), openMs, isReplaced: isUsedUp };
    }
    const { redialInMs } = link;
    const error = redialInMs === undefined ? explainEnding(ending) : `The hub asked for a reconnect: ${ending.message}`;
    const isBlocked = !isHeard && ending.code === undefined && httpStatus !== UNAUTHORIZED;
    return { error, openMs, redialInMs, isBlocked };
  }

  /** Ends a stream over WebSocket once gRPC passes and no message waits. Resolves with false if it ends otherwise. */
  async #leaveForGrpc(url: URL, link: AgentLink): Promise<boolean> {
    const { outbox, log } = this.options;
    const ended = new AbortController();
    void link.ended.then(() => ended.abort());
    const isBetter = await this.#grpcRetry.untilBetter({
      passes: async () => {
        if (!this.#choice.allows("grpc")) return false;
        return !(await probeHub({ ...this.#routeTo(url, ended.signal), transport: "grpc" })).refusal;
      },
      onPassed: () => this.#choice.prefer(url, "grpc"),
      isIdle: async () => (await outbox.backlog()).waiting === 0,
    }, ended.signal);
    if (!isBetter || !link.isOpen) return false;
    log.info("gRPC passes again, so the tunnel leaves WebSocket", { url: url.origin });
    link.close({ code: GRPC.ok, message: "The agent is changing to gRPC." });
    return true;
  }

  #routeTo(url: URL, signal: AbortSignal): HubRoute {
    const { clock, heartbeatMs, proxyFor, credentials } = this.options;
    const timeoutMs = Math.max(MIN_DIAL_TIMEOUT_MS, 3 * heartbeatMs);
    return { url, proxy: proxyFor(url), credentials: credentials(), timeoutMs, clock, signal };
  }

  #onReport({ skewMs, pins, conflict }: HubReport): void {
    const { links, log, learnPins } = this.options;
    const known = links.all().get(HUB);
    if (skewMs !== undefined && Math.abs(skewMs - (known?.clock_skew_ms ?? Infinity)) >= SKEW_STEP_MS) {
      links.report(HUB, { clock_skew_ms: Math.round(skewMs) });
    }
    if (conflict && !known?.conflict) log.error("identity conflict", { problem: conflict });
    links.report(HUB, { conflict: conflict.slice(0, 500) || null });
    if (pins.length === 0) return;
    learnPins(pins)?.catch((error) => log.error("could not save the hub's new pins", { error: messageOf(error) }));
  }

  #reportDown(url: URL, error: string | null): void {
    const { links, log } = this.options;
    const wasUp = links.all().get(HUB)?.connected;
    // An interrupted dial says nothing new about why the link is down.
    if (error === null && !wasUp) return;
    // The same failure at every redial would wear out a small disk.
    const isNews = wasUp || this.#lastErrors.get(url.href) !== error;
    this.#lastErrors.set(url.href, error);
    if (!isNews) return;
    if (error !== null) log.warn("tunnel down", { url: url.origin, error });
    links.report(HUB, { connected: false, last_error: error, conflict: null });
  }
}
