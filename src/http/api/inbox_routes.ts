import type { Hono } from "hono";
import { MIB } from "../../base/bytes/bytes.ts";
import { decodeText } from "../../base/text/text.ts";
import { DAY_MS } from "../../base/text/units.ts";
import { allowedNames } from "../../peers/peer.ts";
import { type ClaimedMessage, DEFAULT_LEASE_MS, MAX_CLAIM } from "../../messages/inbox/inbox.ts";
import { readBody } from "../server/body.ts";
import type { ApiDeps } from "./deps.ts";
import type { HttpEnv } from "../server/handler.ts";
import { type AccessControl, checkResource } from "./access_control.ts";
import { type JsonObject, optionalInteger, optionalText, parseObject } from "./json.ts";
import { invalid, json, octets } from "../server/responses.ts";
import { claimedJson } from "./views.ts";

const DEFAULT_MAX = 100;
const MAX_WAIT_MS = 3_600_000;
const BODY_LIMIT = { maxBytes: MIB, advice: "for this route. Send fewer receipts at a time." };

export function addInboxRoutes(app: Hono<HttpEnv>, access: AccessControl, deps: ApiDeps): void {
  const { inbox } = deps;
  const readFields = async (request: Request, knownKeys: readonly string[]): Promise<JsonObject> => {
    const text = decodeText(await readBody(request, deps, BODY_LIMIT), "The body", "invalid_request");
    return parseObject(text.trim() || "{}", knownKeys);
  };
  const settleRoute = (
    verb: string,
    keys: readonly string[],
    settle: (receipts: string[], fields: JsonObject, channels?: readonly string[]) => Promise<number>,
  ): void => {
    app.post(`/v1/inbox/${verb}`, async (c) => {
      const peer = access.admit(c, "messages:receive");
      const fields = await readFields(c.req.raw, ["receipts", ...keys]);
      const receipts = receiptsOf(fields);
      const settled = await settle(receipts, fields, allowedNames(peer, "channel"));
      return json({ settled, stale: receipts.length - settled });
    });
  };

  app.post("/v1/inbox/claim", async (c) => {
    using longRequest = access.admitLong(c, "messages:receive");
    const fields = await readFields(c.req.raw, ["max", "wait_ms", "lease_ms", "channel"]);
    const [peer, channel] = [longRequest.recheck(), optionalText(fields, "channel")];
    const signal = AbortSignal.any([longRequest.signal, c.req.raw.signal]);
    const messages = await inbox.claim({
      max: optionalInteger(fields, "max", 1, MAX_CLAIM) ?? DEFAULT_MAX,
      waitMs: optionalInteger(fields, "wait_ms", 0, MAX_WAIT_MS) ?? 0,
      leaseMs: leaseOf(fields),
      channels: channel ? [checkResource(peer, "channel", channel)] : allowedNames(peer, "channel"),
      signal,
    });
    if (!signal.aborted) return json({ messages: messages.map(toJson) });
    // Its caller has gone, or may no longer have them.
    if (messages.length > 0) await inbox.nack(messages.map(({ receipt }) => receipt), { retryAfterMs: 0 });
    longRequest.recheck();
    return json({ messages: [] });
  });

  settleRoute("ack", [], (receipts, _fields, channels) => inbox.ack(receipts, channels));
  settleRoute(
    "extend",
    ["lease_ms"],
    (receipts, fields, channels) => inbox.extend(receipts, leaseOf(fields), channels),
  );
  settleRoute("nack", ["retry_after_ms", "dead_letter", "reason"], (receipts, fields, channels) => {
    const deadLetter = fields.dead_letter ?? false;
    if (typeof deadLetter !== "boolean") throw invalid("dead_letter must be true or false.");
    const retryAfterMs = optionalInteger(fields, "retry_after_ms", 0, DAY_MS);
    return inbox.nack(receipts, { retryAfterMs, deadLetter, reason: optionalText(fields, "reason") }, channels);
  });

  app.get("/v1/inbox/payload/:receipt", async (c) => {
    const peer = access.admit(c, "messages:receive");
    const { channel, size, chunks } = await inbox.payload(c.req.param("receipt"));
    checkResource(peer, "channel", channel);
    return octets(chunks, size);
  });
}

function toJson(message: ClaimedMessage): JsonObject {
  const { receipt, payload } = message;
  const body = payload ? { payload_base64: payload.toBase64() } : { payload_url: `/v1/inbox/payload/${receipt}` };
  return { receipt, ...claimedJson(message), ...body };
}

function leaseOf(fields: JsonObject): number {
  return optionalInteger(fields, "lease_ms", 1, DAY_MS) ?? DEFAULT_LEASE_MS;
}

function receiptsOf({ receipts }: JsonObject): string[] {
  if (Array.isArray(receipts) && receipts.every((receipt) => typeof receipt === "string")) {
    return [...new Set(receipts)];
  }
  throw invalid('Send {"receipts": [...]}, with the receipts that the claim gave.');
}
