// Short ways to write the pieces that an OpenAPI description repeats.
import type { Scope } from "../../../peers/peer.ts";

export type Part = Readonly<Record<string, unknown>>;

export const TEXT: Part = { type: "string" };
export const FLAG: Part = { type: "boolean" };
export const COUNT: Part = { type: "integer", minimum: 0 };
export const BASE64: Part = { type: "string", contentEncoding: "base64" };
export const BYTES: Part = { "application/octet-stream": {} };

export function ref(name: string): Part {
  return { $ref: `#/components/schemas/${name}` };
}

export function about(description: string, schema: Part = TEXT): Part {
  return { ...schema, description };
}

export function orNull(schema: Part): Part {
  return { ...schema, type: [schema.type, "null"] };
}

export function listOf(items: Part): Part {
  return { type: "array", items };
}

export function oneWordOf(...words: readonly string[]): Part {
  return { type: "string", enum: words };
}

export function object(required: Part, optional: Part = {}): Part {
  return { type: "object", required: Object.keys(required), properties: { ...required, ...optional } };
}

/** What a caller sends: the node refuses a field that it does not know. */
export function closedObject(required: Part, optional: Part = {}): Part {
  return { ...object(required, optional), additionalProperties: false };
}

export function asJson(schema: Part): Part {
  return { "application/json": { schema } };
}

export function parameter(place: "path" | "query" | "header", name: string, schema: Part, required = false): Part {
  const { description, ...rest } = schema;
  return { name, in: place, description, required: required || place === "path", schema: rest };
}

export function answer(description: string, content?: Part): Part {
  return { description, content };
}

interface Operation {
  readonly summary: string;
  readonly description?: string;
  readonly parameters?: readonly Part[];
  readonly body?: Part;
  readonly responses: Part;
}

/** Any one of the scopes suffices. With none, it needs no token. */
export function operation(operationId: string, scopes: readonly Scope[], { body, ...rest }: Operation): Part {
  return {
    operationId,
    ...rest,
    security: scopes.map((scope) => ({ token: [scope] })),
    requestBody: body && { content: body },
    responses: { ...rest.responses, default: { $ref: "#/components/responses/Problem" } },
  };
}
