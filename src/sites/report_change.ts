// Which differences between two reports are worth the link's bytes.
import { MIB } from "../base/bytes/bytes.ts";
import type { SiteReport } from "./report.ts";

/** A time that is worked out from an age wobbles. */
const SAME_TIME_MS = 5000;

/** `problem`: there is a new one. `state`: something else is not as it was. `figures`: only counts and sizes moved. */
export type ReportChange = "problem" | "state" | "figures";

/** The most urgent way in which `next` differs from `sent`, or undefined if it says the same. */
export function changeBetween(sent: SiteReport, next: SiteReport): ReportChange | undefined {
  const known = new Set(sent.problems.map(subjectOf));
  if (next.problems.some((problem) => !known.has(subjectOf(problem)))) return "problem";
  if (stateOf(sent) !== stateOf(next)) return "state";
  return countsOf(sent) !== countsOf(next) || hasDrifted(sent, next) ? "figures" : undefined;
}

function subjectOf({ kind, severity, about }: SiteReport["problems"][number]): string {
  return JSON.stringify([kind, severity, about]);
}

/** All but the figures, which include those inside a sentence. */
function stateOf({ storage, clock_skew_ms: _, channels, integrations, problems, ...rest }: SiteReport): string {
  const held = channels.map(({ channel, outbox, inbox }) => [
    channel,
    ...[outbox, inbox].flatMap(({ waiting, dead_letter }) => [waiting > 0, dead_letter > 0]),
  ]);
  const states = integrations.map(({ last_error, ...each }) => [each, withoutFigures(last_error ?? "")]);
  const causes = problems.map((problem) => [subjectOf(problem), withoutFigures(problem.cause)]);
  return JSON.stringify([rest, storage.max_bytes, held, states, causes]);
}

function withoutFigures(text: string): string {
  return text.replace(/[\d.]*\d/g, "0");
}

function countsOf({ channels, integrations }: SiteReport): string {
  const counts = channels.flatMap(({ outbox, inbox }) => [outbox, inbox]).map((it) => [it.waiting, it.dead_letter]);
  return JSON.stringify([counts, integrations.map(({ last_error }) => last_error)]);
}

/** The two reports list the same channels. */
function hasDrifted(sent: SiteReport, next: SiteReport): boolean {
  const timesOf = ({ channels, clock_skew_ms }: SiteReport): number[] =>
    [clock_skew_ms, ...channels.flatMap(({ outbox, inbox }) => [outbox.oldest_at, inbox.oldest_at])].map(Number);
  const sentTimes = timesOf(sent);
  const hasResized = (size: "used_bytes" | "free_bytes"): boolean =>
    Math.abs(sent.storage[size] - next.storage[size]) > Math.max(MIB, sent.storage[size] / 10);
  return timesOf(next).some((time, index) => Math.abs(time - sentTimes[index]!) > SAME_TIME_MS) ||
    hasResized("used_bytes") || hasResized("free_bytes");
}
