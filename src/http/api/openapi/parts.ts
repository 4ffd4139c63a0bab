// Short ways to write the pieces that an OpenAPI description repeats.
import type { Scope } from "../../../peers/peer.ts";

export type OpenApiObject = Readonly<Record<string, unknown>>;

export const TEXT: OpenApiObject = { type: "string" };
export const FLAG: OpenApiObject = { type: "boolean" };
export const COUNT: OpenApiObject = { type: "integer", minimum: 0 };
export const BASE64: OpenApiObject = { type: "string", contentEncoding: "base64" };
export const BYTES: OpenApiObject = { "application/octet-stream": {} };

export function ref(name: string): OpenApiObject {
  return { $ref: `#/components/schemas/${name}` };
}

export function about(description: string, schema: OpenApiObject = TEXT): OpenApiObject {
  return { ...schema, description };
}

export function orNull(schema: OpenApiObject): OpenApiObject {
  return { ...schema, type: [schema.type, "null"] };
}

export function listOf(items: OpenApiObject): OpenApiObject {
  return { type: "array", items };
}

export function oneWordOf(...words: readonly string[]): OpenApiObject {
  return { type: "string", enum: words };
}

export function object(required: OpenApiObject, optional: OpenApiObject = {}): OpenApiObject {
  return { type: "object", required: Object.keys(required), properties: { ...required, ...optional } };
}

/** What a caller sends: the node refuses a field that it does not know. */
export function closedObject(required: OpenApiObject, optional: OpenApiObject = {}): OpenApiObject {
  return { ...object(required, optional), additionalProperties: false };
}

export function asJson(schema: OpenApiObject): OpenApiObject {
  return { "application/json": { schema } };
}

export function parameter(
  place: "path" | "query" | "header",
  name: string,
  schema: OpenApiObject,
  required = false,
): OpenApiObject {
  const { description, ...rest } = schema;
  return { name, in: place, description, required: required || place === "path", schema: rest };
}

export function answer(description: string, content?: OpenApiObject): OpenApiObject {
  return { description, content };
}

interface Operation {
  readonly summary: string;
  readonly description?: string;
  readonly parameters?: readonly OpenApiObject[];
  readonly body?: OpenApiObject;
  readonly responses: OpenApiObject;
}

/** Any one of the scopes suffices. With none, it needs no token. */
export function operation(operationId: string, scopes: readonly Scope[], { body, ...rest }: Operation): OpenApiObject {
  return {
    operationId,
    ...rest,
    security: scopes.map((scope) => ({ token: [scope] })),
    requestBody: body && { content: body },
    responses: { ...rest.responses, default: { $ref: "#/components/responses/Problem" } },
  };
}
