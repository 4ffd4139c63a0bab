import { Hono } from "hono";
import { StowlineError } from "../base/errors.ts";
import { quote } from "../base/text.ts";
import { allowedNames } from "../identity/peer.ts";
import type { ApiDeps, ApiEnv } from "./deps.ts";
import { Gate, tooManyRequests } from "./gate.ts";
import { addInboxRoutes } from "./inbox_routes.ts";
import { addMessageRoutes } from "./message_routes.ts";
import { json, problemResponse, toProblem } from "./responses.ts";
import { addStoreRoutes } from "./store_routes.ts";

export interface Api {
  /** More routes may be added until the first request. */
  readonly app: Hono<ApiEnv>;
  readonly gate: Gate;
  handle(request: Request, info: ApiEnv["Bindings"]): Promise<Response>;
}

export function createApi(deps: ApiDeps): Api {
  const { log, limits, closing } = deps;
  const app = new Hono<ApiEnv>();
  const gate = new Gate(deps);
  const refuse = (error: unknown, headers?: Record<string, string>): Response =>
    problemResponse(toProblem(error, log), headers);

  addMessageRoutes(app, gate, deps);
  addInboxRoutes(app, gate, deps);
  addStoreRoutes(app, gate, deps);
  app.get("/v1/status", async (c) => json(await deps.status(allowedNames(gate.admit(c, "status:read"), "channel"))));
  app.get("/healthz", () => json({ status: "ok" }));
  // An agent whose link is down is ready: taking messages then is what it is for.
  app.get(
    "/readyz",
    () =>
      closing.aborted
        ? refuse(new StowlineError("unavailable", "The node is shutting down."))
        : json({ status: "ready" }),
  );

  app.onError((error) => refuse(error));
  app.notFound((c) => {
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
  const handle = async (request: Request, info: ApiEnv["Bindings"]): Promise<Response> => {
    // A supervisor must not take a busy node for a dead one.
    if (active >= limits.max_requests && new URL(request.url).pathname !== "/healthz") return refuse(tooManyRequests());
    active++;
    try {
      return await app.fetch(request, info);
    } finally {
      active--;
    }
  };
  return { app, gate, handle };
}
