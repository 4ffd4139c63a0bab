import { Hono } from "hono";
import { html } from "hono/html";
import type { RequestHandler } from "../server/handler.ts";
import { toProblem } from "../server/responses.ts";
import { StowlineError } from "../../base/errors.ts";
import { checkAdmin } from "../../users/user.ts";
import { ASSETS } from "./assets.ts";
import type { ConsoleDeps } from "./deps.ts";
import { ROOT } from "./format.ts";
import { checkFormToken, guard, isRead } from "./guard.ts";
import { BacklogSamples } from "./backlog_samples.ts";
import { outside } from "./layout.ts";
import { addLogin, logOut, sessionIdOf, toLogin } from "./login.ts";
import { Notices } from "./notices.ts";
import { addAudit } from "./pages/audit.ts";
import { addChannels } from "./pages/channels.ts";
import { addIntegrations } from "./pages/integrations.ts";
import { addHistoryList } from "./pages/history_list.ts";
import { addHistoryMessage } from "./pages/history_message.ts";
import { addHistoryReplay } from "./pages/history_replay.ts";
import { addGroupSends } from "./pages/group_sends.ts";
import { addMessage } from "./pages/message.ts";
import { addMessageChanges } from "./pages/message_changes.ts";
import { addMessageLists } from "./pages/message_list.ts";
import { addOverview } from "./pages/overview.ts";
import { addPeerChanges } from "./pages/peer_changes.ts";
import { addPeers } from "./pages/peers.ts";
import { addSite } from "./pages/site.ts";
import { addSiteActs } from "./pages/site_acts.ts";
import { anchor, banner } from "./parts.ts";
import { type ConsoleContext, type ConsoleEnv, ConsoleRequest } from "./request.ts";

const TITLES = new Map([[403, "Not allowed"], [404, "Not found"]]);

/** The web console, as a handler of the requests under /console. */
export interface Console {
  readonly handle: RequestHandler["handle"];
  stop(): void;
}

/**
 * Builds the console's routes. Their order is the access rule: each check covers every route that is added after it.
 */
export function createConsole(deps: ConsoleDeps): Console {
  const app = new Hono<ConsoleEnv>({ strict: false }).basePath(ROOT);
  const history = new BacklogSamples(deps);
  const notices = new Notices(deps.clock);

  // They hold nothing of the node, and the page that refuses a host name needs them too.
  for (const [name, { type, text }] of Object.entries(ASSETS)) {
    const headers = { "content-type": `${type}; charset=utf-8`, "cache-control": "max-age=3600" };
    app.get(`/assets/${name}`, () => new Response(text, { headers }));
  }

  app.use(guard(deps));
  addLogin(app, deps);

  app.use(async (c, next) => {
    const session = await deps.sessions.resolve(sessionIdOf(c));
    if (!session) return toLogin(c);
    c.set("request", new ConsoleRequest(c, session, deps, notices));
    if (!isRead(c)) checkFormToken(c.var.request);
    await next();
  });
  app.post("/logout", (c) => logOut(c, deps));

  app.use((c, next) => {
    if (!isRead(c)) checkAdmin(c.var.request.session.user);
    return next();
  });
  addOverview(app, deps, history);
  for (const add of [addMessageLists, addMessage, addMessageChanges, addPeers, addPeerChanges, addChannels, addAudit]) {
    add(app, deps);
  }

  for (const add of [addIntegrations, addSite, addSiteActs]) add(app, deps);
  addGroupSends(app, deps);

  for (const add of [addHistoryList, addHistoryMessage, addHistoryReplay]) add(app, deps);

  app.notFound((c) => problemPage(c, new StowlineError("not_found", "The console has no such page."), deps));
  app.onError((error, c) => problemPage(c, error, deps));
  return {
    handle: async (request, info) => await app.fetch(request, info),
    stop(): void {
      history.stop();
      notices.clear();
    },
  };
}

function problemPage(c: ConsoleContext, error: unknown, { log }: ConsoleDeps): Promise<Response> {
  const { status, detail } = toProblem(error, log);
  const title = TITLES.get(status) ?? "That did not work";
  const request: ConsoleRequest | undefined = c.get("request");
  if (!request) return outside(title, html`<p>${detail}</p>`, status);
  const back = html`<div class="row">${anchor(ROOT, "Go to the overview", "button")}</div>`;
  return request.page({ title, status, body: [banner("bad", detail), back] });
}
