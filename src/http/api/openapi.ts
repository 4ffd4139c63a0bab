// Loaded only when the document is asked for, as is the library that converts the schemas.
import { toJsonSchema } from "@valibot/to-json-schema";
import type * as v from "valibot";
import { COUNT, TEXT } from "../../base/shapes.ts";
import { VERSION } from "../../base/version.ts";
import { PROBLEM } from "../server/responses.ts";
import type { JsonObject } from "./json.ts";
import type { AnswerDescription, BodyDescription, FieldsSchema, Route } from "./route.ts";

const PATH_PARAMETER = /:(\w+)(?:\{.*?\})?/g;

/** The OpenAPI 3.1 document of these routes. */
export function describeApi(routes: readonly Route[]): JsonObject {
  const paths: Record<string, JsonObject> = {};
  for (const route of routes) {
    const path = route.path.replace(PATH_PARAMETER, "{$1}");
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: describeRoute(route) };
  }
  const problem = {
    ...describeAnswer({ description: "An error, as in RFC 9457.", body: { "application/problem+json": PROBLEM } }),
    headers: { "Retry-After": { description: "Seconds to wait, with 429, 503 and 507.", schema: convert(COUNT) } },
  };
  const schemas: JsonObject = {};
  return {
    openapi: "3.1.0",
    info: {
      title: "Stowline",
      version: VERSION,
      description: "A node's local API. Later releases may add fields to answers. " +
        "The schema of an application/jsonl body describes one of its lines.",
    },
    servers: [{ url: "/" }],
    paths: moveNamedSchemas(paths, schemas),
    components: {
      schemas,
      responses: { Problem: moveNamedSchemas(problem, schemas) },
      securitySchemes: {
        token: {
          type: "http",
          scheme: "bearer",
          description: "From `stowline peer add`. The scope admin has them all.",
        },
      },
    },
  };
}

function describeRoute(route: Route): JsonObject {
  const body = route.fields ? { "application/json": route.fields } : route.body;
  const inPath = [...route.path.matchAll(PATH_PARAMETER)].map(([, name]) => (
    { name, in: "path", required: true, schema: convert(TEXT) }
  ));
  const answers = Object.entries(route.answers).map(([status, answer]) => [status, describeAnswer(answer)]);
  return {
    operationId: route.id,
    summary: route.summary,
    description: route.description,
    parameters: [
      ...inPath,
      ...describeParameters("query", route.query),
      ...describeParameters("header", route.headers),
    ],
    security: route.scopes.map((scope) => ({ token: [scope] })),
    requestBody: body && { content: describeBody(body) },
    responses: { ...Object.fromEntries(answers), default: { $ref: "#/components/responses/Problem" } },
  };
}

function describeParameters(place: "query" | "header", parameters: FieldsSchema | undefined): JsonObject[] {
  if (!parameters) return [];
  const { properties, required } = convert(parameters) as {
    properties: Record<string, JsonObject>;
    required: string[];
  };
  return Object.entries(properties).map(([name, { description, ...schema }]) => (
    { name, in: place, description, required: required.includes(name), schema }
  ));
}

function describeAnswer({ description, body }: AnswerDescription): JsonObject {
  return { description, content: body && describeBody(body) };
}

function describeBody(body: BodyDescription): JsonObject {
  return Object.fromEntries(
    Object.entries(body).map(([type, schema]) => [type, schema ? { schema: convert(schema) } : {}]),
  );
}

function convert(schema: v.GenericSchema): JsonObject {
  const options = { target: "draft-2020-12", typeMode: "output", ignoreActions: ["readonly"] as string[] } as const;
  const { $schema: _dialect, ...converted } = toJsonSchema(schema, options);
  return converted;
}

/** A copy in which each schema that has a name is a reference. The schemas themselves are put in `schemas`. */
function moveNamedSchemas(part: JsonObject, schemas: JsonObject): JsonObject {
  return JSON.parse(JSON.stringify(part), (_key, value) => {
    if (typeof value?.title !== "string") return value;
    schemas[value.title] = value;
    return { $ref: `#/components/schemas/${value.title}` };
  });
}
