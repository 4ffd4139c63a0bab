// Turns a request, or a line of JSON, into a message that its caller may send.
import { DEFAULT_CHANNEL } from "../../base/message/delivery.ts";
import { textIfUtf8 } from "../../base/text/text.ts";
import { parseDuration, withAmbiguity } from "../../base/text/units.ts";
import type { Peer } from "../../peers/peer.ts";
import { addressOf } from "../../messages/outbox/addressing.ts";
import type { NewMessage } from "../../messages/outbox/outbox.ts";
import type { ApiDeps } from "./deps.ts";
import { checkResource } from "./access_control.ts";
import type { RequestHead } from "../server/head.ts";
import { isObject, type JsonObject, optionalText } from "./json.ts";
import { SEND_QUERY } from "./message_schemas.ts";
import { parseQuery } from "./query.ts";
import { invalid } from "../server/responses.ts";

const META_PREFIX = "stowline-meta-";
const MAX_RECENT_QUERIES = 64;
const NO_METADATA = {};
const QUERY_KEYS = Object.keys(SEND_QUERY.entries);

/** What is known of a message before its body is read. */
export type MessageWithoutPayload = Omit<NewMessage, "payload">;

/** The message that a single send's parameters and headers describe. */
export function messageFromRequest(request: RequestHead, peer: Peer, deps: ApiDeps): MessageWithoutPayload {
  return messageFromHeaders(request, queryOf(request.url), peer, deps);
}

/** The same, for a route with parameters of its own. It adds to `fields`. */
export function messageFromHeaders(
  request: RequestHead,
  fields: JsonObject,
  peer: Peer,
  deps: ApiDeps,
): MessageWithoutPayload {
  const metadata: [string, string][] = [];
  for (const [name, value] of request.headers) {
    if (name.startsWith(META_PREFIX)) metadata.push([name.slice(META_PREFIX.length), headerText(value)]);
    else if (name === "idempotency-key") fields.idempotency_key = headerText(value);
    else if (name === "content-type") fields.content_type = value;
  }
  return address(fields, metadata.length > 0 ? Object.fromEntries(metadata) : NO_METADATA, peer, deps);
}

// Programs mostly repeat a few URLs.
const recentQueries = new Map<string, JsonObject>();

function queryOf(url: string): JsonObject {
  let fields = recentQueries.get(url);
  if (!fields) {
    fields = parseQuery(url, QUERY_KEYS);
    if (recentQueries.size >= MAX_RECENT_QUERIES) recentQueries.clear();
    recentQueries.set(url, fields);
  }
  return { ...fields };
}

/** The message that the fields of a line describe. */
export function messageFromFields(fields: JsonObject, peer: Peer, deps: ApiDeps): MessageWithoutPayload {
  return address(fields, metadataOf(fields), peer, deps);
}

/** The whole message. The fields are spelled out, since a spread is slow enough to show in a profile. */
export function withPayload(
  { peer, group, channel, heading, ttlMs, idempotencyKey, confirm }: MessageWithoutPayload,
  payload: NewMessage["payload"],
): NewMessage {
  return { peer, group, channel, heading, ttlMs, idempotencyKey, confirm, payload };
}

function address(
  fields: JsonObject,
  metadata: Record<string, string>,
  peer: Peer,
  { role, peers }: ApiDeps,
): MessageWithoutPayload {
  const channel = checkResource(peer, "channel", optionalText(fields, "channel") || DEFAULT_CHANNEL);
  const receivers = { to: optionalText(fields, "to"), toGroup: optionalText(fields, "to_group") };
  const { peer: receiver, group } = addressOf(role, peers, receivers, channel);
  return {
    peer: receiver,
    group,
    channel,
    heading: {
      type: optionalText(fields, "type") ?? "",
      correlationId: optionalText(fields, "correlation_id") ?? "",
      contentType: optionalText(fields, "content_type") ?? "",
      metadata,
    },
    ttlMs: ttlOf(fields.ttl ?? undefined),
    idempotencyKey: optionalText(fields, "idempotency_key"),
    confirm: confirmOf(fields.confirm ?? false),
  };
}

/** A time to live in milliseconds, from a duration or a number of seconds. */
export function ttlOf(value: unknown): number | undefined {
  if (value === undefined || value === "") return undefined;
  const ttlMs = typeof value === "string" || typeof value === "number" ? parseDuration(value) : undefined;
  if (ttlMs) return ttlMs;
  throw invalid(
    withAmbiguity('ttl must be a duration above zero, such as "90s", "12h" or "7d", or a number of seconds.', value),
  );
}

function confirmOf(value: unknown): boolean {
  if (value === false || value === "false" || value === "0") return false;
  if (value === true || value === "true" || value === "1") return true;
  throw invalid("confirm must be true or false.");
}

function metadataOf({ metadata }: JsonObject): Record<string, string> {
  if (metadata === undefined || metadata === null) return NO_METADATA;
  if (isObject(metadata) && Object.values(metadata).every((value) => typeof value === "string")) {
    return metadata as Record<string, string>;
  }
  throw invalid('metadata must be an object of strings, such as {"ward": "3"}.');
}

/** A header's bytes arrive as Latin-1. Most clients mean UTF-8 by them. */
function headerText(value: string): string {
  if (!/[\x80-\xff]/.test(value)) return value;
  return textIfUtf8(Uint8Array.from(value, (character) => character.charCodeAt(0))) ?? value;
}
