import { Hono } from "hono";
import { StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import { allowedNames } from "../../peers/peer.ts";
import type { ApiDeps } from "./deps.ts";
import type { HttpEnv, RequestHandler } from "../server/handler.ts";
import { AccessControl, tooManyRequests } from "./access_control.ts";
import { addInboxRoutes } from "./inbox_routes.ts";
import { addMessageRoutes, sendBatch, sendMessage } from "./message_routes.ts";
import { json, problemResponse, toProblem } from "../server/responses.ts";
import { addStoreRoutes } from "./store_routes.ts";

/** The routes of the HTTP API. */
export interface Api extends RequestHandler {
  /** More routes may be added until the first request. */
  readonly app: Hono<HttpEnv>;
  readonly access: AccessControl;
}

/** Builds the API with its own routes. Features add theirs afterwards. */
export function createApi(deps: ApiDeps): Api {
  const { log, limits, closing } = deps;
  const app = new Hono<HttpEnv>();
  const access = new AccessControl(deps);
  const refuse = (error: unknown, headers?: Record<string, string>): Response =>
    problemResponse(toProblem(error, log), headers);

  addMessageRoutes(app, access, deps);
  addInboxRoutes(app, access, deps);
  addStoreRoutes(app, access, deps);
  app.get("/v1/status", async (c) => json(await deps.status(allowedNames(access.admit(c, "status:read"), "channel"))));
  app.get("/healthz", () => json({ status: "ok" }));
  // An agent whose link is down is ready: taking messages then is what it is for.
  app.get("/readyz", () => {
    if (closing.aborted) throw new StowlineError("unavailable", "The node is shutting down.");
    if (!deps.isReady()) {
      throw new StowlineError("unavailable", "This hub cannot reach its cluster. See `stowline status`.");
    }
    return json({ status: "ready" });
  });

  app.onError((error) => refuse(error));
  app.notFound((c) => {
    if (c.req.path === "/" && c.req.header("accept")?.includes("text/html")) return c.redirect("/console");
    const allow = ["GET", "POST", "PUT", "DELETE"].filter((method) =>
      app.router.match(method, c.req.path)[0].length > 0
    ).join(", ");
    if (allow && !allow.includes(c.req.method)) {
      return refuse(new StowlineError("method_not_allowed", `This route takes ${allow}.`), { allow });
    }
    return refuse(
      new StowlineError("not_found", `There is no route ${quote(c.req.path)}. Messages go to POST /v1/messages.`),
    );
  });

  let active = 0;
  const counted = async <T>(answer: () => T | Promise<T>): Promise<T> => {
    if (active >= limits.max_requests) throw tooManyRequests();
    active++;
    try {
      return await answer();
    } finally {
      active--;
    }
  };
  return {
    app,
    access,
    // A supervisor must not take a busy node for a dead one.
    handle: async (request, caller) =>
      await (new URL(request.url).pathname === "/healthz"
        ? app.fetch(request, caller)
        : counted(() => app.fetch(request, caller))),
    sendMessage: (request, caller) => counted(() => sendMessage(request, caller, access, deps)),
    sendBatch: (request, caller) => counted(() => sendBatch(request, caller, access, deps)),
  };
}
