import { Hono } from "hono";
import { StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import type { ApiDeps } from "./deps.ts";
import type { HttpEnv, RequestHandler } from "../server/handler.ts";
import { AccessControl } from "./access_control.ts";
import { addInboxRoutes } from "./inbox_routes.ts";
import { addMessageRoutes } from "./message_routes.ts";
import { addNodeRoutes } from "./node_routes.ts";
import { Router } from "./router.ts";
import { SEND_SCOPES, sendBatch, sendMessage } from "./sending.ts";
import { problemResponse, tooManyRequests, toProblem } from "../server/responses.ts";
import { addRequestRoutes } from "./request_routes.ts";
import { addStoreRoutes } from "./store_routes.ts";

/** The routes of the HTTP API. */
export interface Api extends RequestHandler {
  /** Where a feature adds its routes. */
  readonly router: Router;
  /** The router beneath it, for pages that are no part of the API. */
  readonly app: Hono<HttpEnv>;
}

/** Builds the API with its own routes. Features add theirs afterwards. */
export function createApi(deps: ApiDeps): Api {
  const { log, limits } = deps;
  const app = new Hono<HttpEnv>();
  const access = new AccessControl(deps);
  const refuse = (error: unknown, headers?: Record<string, string>): Response =>
    problemResponse(toProblem(error, log), headers);

  const router = new Router(app, access);
  for (const addRoutes of [addMessageRoutes, addInboxRoutes, addRequestRoutes, addStoreRoutes, addNodeRoutes]) {
    addRoutes(router, deps);
  }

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
    router,
    // A supervisor must not take a busy node for a dead one.
    handle: async (request, caller) =>
      await (new URL(request.url).pathname === "/healthz"
        ? app.fetch(request, caller)
        : counted(() => app.fetch(request, caller))),
    sendMessage: (request, caller) =>
      counted(() => sendMessage(request, caller, access.admit(request, caller, SEND_SCOPES), deps)),
    sendBatch: (request, caller) => counted(() => sendBatch(caller, access.admit(request, caller, SEND_SCOPES), deps)),
  };
}
