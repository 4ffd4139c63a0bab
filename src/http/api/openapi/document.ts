import { VERSION } from "../../../base/version.ts";
import { MESSAGE_PATHS } from "./message_paths.ts";
import {
  about,
  answer,
  asJson,
  BYTES,
  COUNT,
  FLAG,
  listOf,
  object,
  oneWordOf,
  type OpenApiObject,
  operation,
  parameter,
  ref,
  TEXT,
} from "./parts.ts";
import { SCHEMAS } from "./schemas.ts";

const NAMESPACE = parameter("path", "namespace", TEXT);
const KEY = [NAMESPACE, parameter("path", "key", about("Any bytes, percent-encoded."))];

const STORE_PATHS: OpenApiObject = {
  "/v1/kv/{namespace}": {
    get: operation("listEntries", ["kv:read"], {
      summary: "List a namespace, in the order of its keys",
      parameters: [
        NAMESPACE,
        parameter("query", "prefix", TEXT),
        parameter("query", "reverse", FLAG),
        parameter("query", "limit", about("0 is unlimited.", COUNT)),
      ],
      responses: { 200: answer("The entries.", asJson(object({ entries: listOf(ref("Entry")) }))) },
    }),
  },
  "/v1/kv/{namespace}/{key}": {
    get: operation("getValue", ["kv:read"], {
      summary: "Read a value",
      parameters: KEY,
      responses: { 200: answer("The value.", BYTES) },
    }),
    put: operation("putValue", ["kv:write"], {
      summary: "Store a value",
      parameters: KEY,
      body: BYTES,
      responses: { 204: answer("It is on disk.") },
    }),
    delete: operation("deleteValue", ["kv:write"], {
      summary: "Remove a value",
      parameters: KEY,
      responses: { 204: answer("It is gone, or was never there.") },
    }),
  },
  "/v1/credentials/{provider}": {
    get: operation("getCredential", ["credentials:read"], {
      summary: "Read a secret from the vault, which is audited",
      parameters: [parameter("path", "provider", TEXT)],
      responses: { 200: answer("The secret.", BYTES) },
    }),
  },
};

const NODE_PATHS: OpenApiObject = {
  "/v1/status": {
    get: operation("getStatus", ["status:read"], {
      summary: "Show the link, the backlog and what needs attention",
      responses: { 200: answer("The status, counting the caller's channels.", asJson(ref("Status"))) },
    }),
  },
  "/metrics": {
    get: operation("getMetrics", ["status:read"], {
      summary: "Metrics for Prometheus",
      responses: { 200: answer("The text format, version 0.0.4.", { "text/plain": { schema: TEXT } }) },
    }),
  },
  "/healthz": {
    get: operation("getHealth", [], {
      summary: "Whether the process answers",
      responses: { 200: answer("It does.", asJson(object({ status: oneWordOf("ok") }))) },
    }),
  },
  "/readyz": {
    get: operation("getReadiness", [], {
      summary: "Whether the node takes messages, as it does while its tunnel is down",
      responses: { 200: answer("It does.", asJson(object({ status: oneWordOf("ready") }))) },
    }),
  },
  "/openapi.json": {
    get: operation("getDescription", [], {
      summary: "This description",
      responses: { 200: answer("OpenAPI 3.1.", asJson({ type: "object" })) },
    }),
  },
};

export const OPENAPI: OpenApiObject = {
  openapi: "3.1.0",
  info: {
    title: "Stowline",
    version: VERSION,
    description: "A node's local API. Later releases may add fields to answers. " +
      "The schema of an application/jsonl body describes one of its lines.",
  },
  servers: [{ url: "/" }],
  paths: { ...MESSAGE_PATHS, ...STORE_PATHS, ...NODE_PATHS },
  components: {
    schemas: SCHEMAS,
    responses: {
      Problem: {
        ...answer("An error, as in RFC 9457.", { "application/problem+json": { schema: ref("Problem") } }),
        headers: { "Retry-After": { description: "Seconds to wait, with 429, 503 and 507.", schema: COUNT } },
      },
    },
    securitySchemes: {
      token: { type: "http", scheme: "bearer", description: "From `stowline peer add`. The scope admin has them all." },
    },
  },
};
