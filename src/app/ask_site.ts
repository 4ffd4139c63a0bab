// A hub's end of a remote act. It works in the hub's own process, and in a command beside it.
import * as v from "valibot";
import { StowlineError } from "../base/errors.ts";
import { ACTS } from "../base/message/own_channels.ts";
import { formatDuration } from "../base/text/units.ts";
import { type Clock, sleep } from "../base/time/clock.ts";
import { hasScope } from "../peers/peer.ts";
import { type ActAnswer, type ActQuestion, encodeAct } from "../sites/act_messages.ts";
import { wordedForHub } from "../sites/hub_wording.ts";
import { OpenActs } from "../sites/open_acts.ts";
import { noSuchSite } from "../sites/site.ts";
import { isRunning } from "../store/examine.ts";
import type { Services } from "./services.ts";

/** How long a hub waits for a site's answer, unless it is told otherwise. */
export const ACT_TIMEOUT_MS = 30_000;
// A command has no watcher that wakes by itself, so the asker looks, less and less often.
const MIN_PAUSE_MS = 10;
const MAX_PAUSE_MS = 500;

/** A question, with the site that it is for and who asks. */
export interface SiteQuestion<Result> extends ActQuestion<Result> {
  readonly site: string;
  readonly actor: string;
  readonly timeoutMs?: number;
}

/**
 * Asks a connected site, and returns its result. It throws the site's own refusal or failure, `unavailable` for a site
 * that cannot be asked, and `timeout`. A request that has not arrived by then is dropped.
 */
export async function askSite<Result>(services: Services, question: SiteQuestion<Result>): Promise<Result> {
  const { site, result, timeoutMs = ACT_TIMEOUT_MS, ...request } = question;
  const { local, runtime: { clock } } = services;
  checkReachable(services, site);
  const payload = encodeAct(request);
  const acts = new OpenActs(local.store, local.audit);
  const id = await acts.open(site, request, timeoutMs);
  await local.own.send({ peer: site, channel: ACTS, payload, correlationId: id, ttlMs: timeoutMs });
  const answer = await answerWithin(acts, id, timeoutMs, clock);
  if (!answer) {
    const advice = `It may still have acted. See \`stowline fleet show ${site}\`, or wait longer with --timeout.`;
    throw new StowlineError("timeout", `Site ${site} did not answer within ${formatDuration(timeoutMs)}. ${advice}`);
  }
  await acts.close(id);
  if (!answer.ok) {
    const allow = local.siteReports.get(site)?.report?.allow ?? [];
    throw new StowlineError(answer.code, `${site}: ${wordedForHub(answer.detail, site, allow)}`);
  }
  const checked = v.safeParse(result, answer.result);
  if (checked.success) return checked.output;
  throw new StowlineError("unavailable", `The answer of ${site} cannot be read. Run the same release on both sides.`);
}

function checkReachable({ peers, links, cluster, local }: Services, site: string): void {
  const refuse = (why: string): never => {
    throw new StowlineError("unavailable", why);
  };
  const peer = peers.find(site);
  if (!peer || !hasScope(peer, "tunnel:connect")) throw noSuchSite(site);
  if (cluster) refuse("A hub on NATS cannot ask its sites, since that store has no place for their answers.");
  if (!peer.enabled) refuse(`Site ${site} is disabled. Run \`stowline peer enable ${site}\`.`);
  if (local.features.understands(site, ACTS) === "no") {
    refuse(`Site ${site} runs a release that takes no requests from its hub. Upgrade it at the site.`);
  }
  if (!local.store.db.membership && !isRunning(local.store.paths)) {
    refuse("The hub is not running, so it cannot ask a site. Start it first.");
  }
  const link = links.all().get(site);
  if (link?.connected) return;
  const last = local.siteReports.get(site);
  const report = `\`stowline fleet show ${site}\` has its last report.`;
  if (last?.route === "bundle" && last.reportedAt >= (link?.last_contact ?? 0)) {
    refuse(`Site ${site} travels by bundle, so it cannot be asked. Run the command at the site. ${report}`);
  }
  if (!link?.last_contact) refuse(`Site ${site} is offline, and has never connected. Start its node, and ask again.`);
  refuse(`Site ${site} is offline, so it cannot be asked. Check its power and its network, and ask again. ${report}`);
}

async function answerWithin(acts: OpenActs, id: string, waitMs: number, clock: Clock): Promise<ActAnswer | undefined> {
  const deadlineMs = clock.monotonicMs() + waitMs;
  for (let pauseMs = MIN_PAUSE_MS;; pauseMs = Math.min(MAX_PAUSE_MS, pauseMs * 1.5)) {
    await sleep(clock, pauseMs);
    const answer = acts.answerTo(id);
    if (answer || clock.monotonicMs() >= deadlineMs) return answer;
  }
}
