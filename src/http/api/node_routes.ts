import * as v from "valibot";
import { StowlineError } from "../../base/errors.ts";
import { STATUS } from "../../health/status_schema.ts";
import { allowedNames } from "../../peers/peer.ts";
import { json } from "../server/responses.ts";
import type { ApiDeps } from "./deps.ts";
import { jsonAnswer } from "./route.ts";
import type { Router } from "./router.ts";

/** Adds the routes that tell of the node itself: its status, its health and its API. */
export function addNodeRoutes(router: Router, deps: ApiDeps): void {
  router.add({
    id: "getStatus",
    method: "GET",
    path: "/v1/status",
    scopes: ["status:read"],
    summary: "Show the link, the backlog and what needs attention",
    answers: { 200: jsonAnswer("The status, counting the caller's channels.", STATUS) },
  }, async (call) => json(await deps.status(allowedNames(call.peer(), "channel"))));

  router.add({
    id: "getHealth",
    method: "GET",
    path: "/healthz",
    scopes: [],
    summary: "Whether the process answers",
    answers: { 200: jsonAnswer("It does.", v.object({ status: v.picklist(["ok"]) })) },
  }, () => json({ status: "ok" }));

  router.add({
    id: "getReadiness",
    method: "GET",
    path: "/readyz",
    scopes: [],
    summary: "Whether the node takes messages, as it does while its tunnel is down",
    answers: { 200: jsonAnswer("It does.", v.object({ status: v.picklist(["ready"]) })) },
  }, () => {
    if (deps.closing.aborted) throw new StowlineError("unavailable", "The node is shutting down.");
    const reason = deps.whyNotReady();
    if (reason) throw new StowlineError("unavailable", reason);
    return json({ status: "ready" });
  });

  router.add({
    id: "getDescription",
    method: "GET",
    path: "/openapi.json",
    scopes: [],
    summary: "This description",
    answers: { 200: jsonAnswer("OpenAPI 3.1.", v.record(v.string(), v.unknown())) },
  }, async () => {
    const { describeApi } = await import("./openapi.ts");
    return json(describeApi(router.routes));
  });
}
