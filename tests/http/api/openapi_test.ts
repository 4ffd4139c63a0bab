import assert from "node:assert/strict";
import { Validator } from "@seriousme/openapi-schema-validator";
import { Ajv2020 } from "ajv/dist/2020.js";
import { startNode } from "../../../src/app/node.ts";
import { loadConfig } from "../../../src/config/load.ts";
import { quietRuntime } from "../../support/in_process.ts";
import type { Feature } from "../../../src/app/features/feature.ts";
import { FEATURES } from "../../../src/app/features/list.ts";
import type { ApiClient } from "../../support/api_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

// deno-lint-ignore no-explicit-any
type Json = any;

function operationsOf(description: Json): [string, Json][] {
  return Object.entries(description.paths).flatMap(([path, item]) =>
    Object.entries(item as Json).map((
      [method, operation],
    ): [string, Json] => [`${method.toUpperCase()} ${path}`, operation])
  );
}

/** The description lets later releases add fields. This release must have described all of its own. */
function closed(schema: Json): Json {
  return JSON.parse(
    JSON.stringify(schema),
    (_, value) => value?.properties ? { additionalProperties: false, ...value } : value,
  );
}

Deno.test("openapi: the description is valid, and has exactly the router's routes", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  let routes: { method: string; path: string }[] = [];
  (FEATURES as Feature[]).push(({ api }) => Promise.resolve(void (routes = api.app.routes)));
  await using node = await startNode(loadConfig(hub.config, () => undefined), quietRuntime());
  const description = await (await fetch(`${node.apiUrl}/openapi.json`)).json();

  assert.equal(description.openapi, "3.1.0");
  assert.deepEqual(await new Validator().validate(description), { valid: true });
  const served = routes.filter(({ path }) => !path.startsWith("/console"))
    .map(({ method, path }) => `${method} ${path.replace(/:(\w+)(\{.*?\})?/g, "{$1}")}`);
  assert.deepEqual(operationsOf(description).map(([route]) => route).sort(), [...new Set(served)].sort());
});

Deno.test("openapi: every operation's real requests, answers and scopes are as described", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const validator = new Validator();
  await validator.validate(await hub.api.expect(200, "GET", "/openapi.json"));
  const operations = new Map(operationsOf(validator.resolveRefs()));
  const ajv = new Ajv2020({ allowUnionTypes: true, formats: { "date-time": /^\d{4}-\d\d-\d\dT[\d:.]+Z$/ } });
  const conform = (schema: Json, text: string, what: string) => {
    for (const line of text.trim().split("\n")) {
      assert(ajv.validate(closed(schema), JSON.parse(line)), `${what}: ${JSON.stringify(ajv.errors)} in ${line}`);
    }
  };

  const seen = new Set<string>();
  const call = async (
    api: ApiClient,
    status: number,
    route: string,
    fill = "",
    body?: string | object,
    headers = {},
  ) => {
    const [method, template] = route.split(" ") as [string, string];
    const { responses, requestBody, parameters = [] } = operations.get(route);
    const text = typeof body === "object" ? JSON.stringify(body) : body;
    const wanted = Object.values<Json>(requestBody?.content ?? {})[0]?.schema;
    if (wanted && typeof body === "object") conform(wanted, text!, route);
    for (const name of new URLSearchParams(fill.split("?")[1]).keys()) {
      assert(parameters.some((it: Json) => it.name === name), `${route} does not describe ${name}`);
    }
    const answer = await api.call(method, template.replace(/\{.*/, "") + fill, text, headers);
    assert.equal(answer.status, status, `${route}: ${JSON.stringify(answer.json)}`);
    seen.add(`${route} ${status}`);
    const { content } = status < 400 ? responses[status] : responses[status] ?? responses.default;
    const type = answer.headers.get("content-type")?.split(";")[0];
    assert.deepEqual(Object.keys(content ?? {}), type ? [type] : [], route);
    if (type?.includes("json")) conform(content[type].schema, new TextDecoder().decode(answer.bytes), route);
    return answer.json;
  };

  for (const node of [hub, agent]) await node.run(["channel", "add", "c", "--keep", "1h"]);
  const [site, centre] = [agent.api, hub.api];
  const key = { "idempotency-key": "k" };
  const query = "?type=t&channel=c&ttl=1h&correlation_id=7&confirm=true";
  const { message_id } = await call(site, 202, "POST /v1/messages", query, "a", key);
  await call(site, 200, "POST /v1/messages", query, "a", key);
  await call(site, 422, "POST /v1/messages", query, "b", key);
  await call(site, 202, "POST /v1/messages", "?type=t", "x".repeat(3_000_000));
  await call(centre, 202, "POST /v1/messages", "?type=t&to=site", "down");
  await hub.run(["peer", "update", "site", "--group", "wards"]);
  const toGroup = await call(centre, 202, "POST /v1/messages", "?type=t&to_group=wards", "to all");
  await call(centre, 200, "GET /v1/messages/{id}/group", `${toGroup.message_id}/group`);
  await call(site, 202, "POST /v1/messages/batch", "", {
    type: "t",
    payload: { n: 1 },
    metadata: { a: "b" },
    ttl: 600,
  });
  await call(site, 200, "POST /v1/messages/stream", "", '{"type":"t","payload_base64":"AA=="}\nnot json\n');
  await site.untilDrained();
  await call(site, 200, "GET /v1/messages/{id}", message_id);
  await call(site, 404, "GET /v1/messages/{id}", "unknown");
  for (const api of [site, centre]) await call(api, 200, "GET /v1/status");

  const { messages } = await call(centre, 200, "POST /v1/inbox/claim", "", { max: 9, wait_ms: 1, lease_ms: 60_000 });
  const receipts = messages.map((message: Json) => message.receipt);
  await call(
    centre,
    200,
    "GET /v1/inbox/payload/{receipt}",
    messages.find((message: Json) => message.payload_url).receipt,
  );
  await call(centre, 200, "POST /v1/inbox/extend", "", { receipts, lease_ms: 60_000 });
  await call(centre, 200, "POST /v1/inbox/nack", "", { receipts: [receipts[0]], dead_letter: true, reason: "r" });
  await call(centre, 200, "POST /v1/inbox/ack", "", { receipts });

  await call(centre, 200, "GET /v1/history", "?channel=c&correlation_id=7");
  await call(site, 200, "GET /v1/history/{id}", message_id);
  await call(centre, 200, "GET /v1/history/{id}/payload", `${message_id}/payload`);
  await call(centre, 200, "POST /v1/history/replay", "", { channel: "c", metadata: { a: "b" } });
  await call(centre, 200, "POST /v1/history/purge", "", { ids: [message_id], dry_run: false });

  for (const [status, answer] of [[200, "reply"], [502, "nack"], [504, "ack"]] as const) {
    const asking = call(site, status, "POST /v1/requests", "?type=t&channel=q&timeout=1m", "question");
    const { messages: requests } = await call(centre, 200, "POST /v1/inbox/claim", "", {
      channel: "q",
      wait_ms: 30_000,
    });
    const bytes = { "content-type": "application/octet-stream" };
    if (answer === "reply") {
      await call(centre, 200, "POST /v1/inbox/reply", `?receipt=${requests[0].receipt}`, "a", bytes);
    } else await centre.settle(answer, requests, answer === "nack" ? { dead_letter: true } : {});
    await asking;
  }

  await call(site, 204, "PUT /v1/kv/{namespace}/{key}", "n/%ff", "v");
  await call(site, 200, "GET /v1/kv/{namespace}/{key}", "n/%ff");
  await call(site, 200, "GET /v1/kv/{namespace}", "n?prefix=&reverse=true&limit=1");
  await call(site, 204, "DELETE /v1/kv/{namespace}/{key}", "n/%ff");
  await agent.run(["credential", "put", "erp", "-"], { stdin: "secret" });
  await until("the credential is there", async () => (await site.call("GET", "/v1/credentials/erp")).status === 200);
  await call(site, 200, "GET /v1/credentials/{provider}", "erp");
  for (const path of ["/metrics", "/healthz", "/readyz", "/openapi.json"]) await call(site, 200, `GET ${path}`);

  const scopeless = await hub.client("scopeless", "--scope", "tunnel:connect");
  await until("the peer is known", async () => (await scopeless.call("GET", "/v1/status")).status === 403);
  for (const [route, { responses, security }] of operations) {
    for (const status of Object.keys(responses)) {
      assert(status === "default" || seen.has(`${route} ${status}`), `${route} ${status} was not tried`);
    }
    const fill = /\{.*/.exec(route)?.[0].replace(/\{\w+\}/g, "x");
    const { detail } = await call(scopeless, security.length ? 403 : 200, route, fill) ?? {};
    if (security.length) assert(detail.includes(`scope ${security.map((it: Json) => it.token).join(" or ")}.`), route);
  }
});
