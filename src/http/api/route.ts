// A route is described once. The router, the checks of its requests and the OpenAPI document all read that description.
import type * as v from "valibot";
import type { Scope } from "../../peers/peer.ts";

/** The schema of a JSON object, or of a set of parameters. */
export type FieldsSchema = v.GenericSchema & { readonly entries: v.ObjectEntries };

/** What a body may be: a schema for each media type, or null where the body is any bytes. */
export type BodyDescription = Readonly<Record<string, v.GenericSchema | null>>;

/** One answer that is not an error. */
export interface AnswerDescription {
  readonly description: string;
  readonly body?: BodyDescription;
}

/** All that there is to know about a route, but for what it does. */
export interface Route<Fields extends FieldsSchema = FieldsSchema, Query extends FieldsSchema = FieldsSchema> {
  /** The name that generated clients give to the call. */
  readonly id: string;
  readonly method: "GET" | "POST" | "PUT" | "DELETE";
  /** As Hono writes it, such as `/v1/messages/:id`. */
  readonly path: string;
  /** The caller needs any one of them. With none, it needs no token. */
  readonly scopes: readonly Scope[];
  readonly summary: string;
  readonly description?: string;
  /** The parameters after the `?`. The schema's input is text, and its output is what the document shows. */
  readonly query?: Query;
  /** Parameters of `query` that are bytes and not text, and so reach the schema still percent-encoded. */
  readonly byteParameters?: readonly string[];
  readonly headers?: FieldsSchema;
  /** A body that is one JSON object. */
  readonly fields?: Fields;
  /** Any other body, which the handler reads itself. */
  readonly body?: BodyDescription;
  /** By status. */
  readonly answers: Readonly<Record<number, AnswerDescription>>;
}

/** A body of any bytes. */
export const BYTES: BodyDescription = { "application/octet-stream": null };

/** An answer whose body is JSON of this schema. */
export function jsonAnswer(description: string, schema: v.GenericSchema): AnswerDescription {
  return { description, body: { "application/json": schema } };
}
