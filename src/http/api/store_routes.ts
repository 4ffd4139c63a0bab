import type { Context, Hono } from "hono";
import { concat, utf8 } from "../../base/bytes/bytes.ts";
import { StoreError } from "../../base/errors.ts";
import type { Scope } from "../../peers/peer.ts";
import { type KvEntry, type KvNamespace, type KvRange, MAX_VALUE_BYTES } from "../../kv/kv.ts";
import { readBody } from "../server/body.ts";
import type { ApiDeps } from "./deps.ts";
import type { HttpEnv } from "../server/handler.ts";
import { type AccessControl, actorOf, checkResource } from "./access_control.ts";
import { checkKnown } from "./json.ts";
import { invalid, octets } from "../server/responses.ts";
import { entryJson } from "./views.ts";

const VALUE_LIMIT = { maxBytes: MAX_VALUE_BYTES, advice: "for a value. Send larger data as a message." };
const KEY_ROUTE = "/v1/kv/:namespace/:key{.+}";

export function addStoreRoutes(app: Hono<HttpEnv>, access: AccessControl, deps: ApiDeps): void {
  const namespaceOf = (c: Context<HttpEnv>, scope: Scope): KvNamespace =>
    deps.kv.namespace(checkResource(access.admit(c, scope), "namespace", c.req.param("namespace")!));

  app.get("/v1/kv/:namespace", async (c) => {
    const listing = listingOf(namespaceOf(c, "kv:read").iterate(rangeOf(c.req.url)));
    // Read before the answer starts, so that a namespace which cannot be read is an error and not a cut-off body.
    const first = await listing.next();
    async function* body(): AsyncGenerator<Uint8Array> {
      yield first.value;
      for await (const chunk of listing) {
        // Cuts off a caller that has lost its rights since.
        namespaceOf(c, "kv:read");
        yield chunk;
      }
    }
    return new Response(ReadableStream.from(body()), { headers: { "content-type": "application/json" } });
  });

  app.get(KEY_ROUTE, async (c) => {
    const value = await namespaceOf(c, "kv:read").get(keyOf(c.req.url));
    if (!value) throw new StoreError("not_found", "This namespace has no such key.");
    return octets(value, value.length);
  });

  app.put(KEY_ROUTE, async (c) => {
    namespaceOf(c, "kv:write");
    const value = await readBody(c.req.raw, deps, VALUE_LIMIT);
    // Asked again, since the caller may have lost its rights while the body was coming.
    await namespaceOf(c, "kv:write").put(keyOf(c.req.url), value);
    return new Response(null, { status: 204 });
  });

  app.delete(KEY_ROUTE, async (c) => {
    await namespaceOf(c, "kv:write").delete(keyOf(c.req.url));
    return new Response(null, { status: 204 });
  });

  app.get("/v1/credentials/:provider", async (c) => {
    const peer = access.admit(c, "credentials:read");
    const secret = await deps.vault.reveal(checkResource(peer, "provider", c.req.param("provider")), actorOf(peer));
    return octets(secret, secret.length);
  });
}

/** Streamed, since a namespace can be larger than memory. */
async function* listingOf(entries: AsyncIterable<KvEntry>): AsyncGenerator<Uint8Array> {
  let opening = '{"entries":[';
  for await (const entry of entries) {
    yield utf8(opening + JSON.stringify(entryJson(entry)));
    opening = ",";
  }
  yield utf8(opening === "," ? "]}" : `${opening}]}`);
}

// Keys are bytes, so they are read from the raw URL: the router's own decoding would insist on UTF-8.
function keyOf(url: string): Uint8Array {
  return percentDecode(new URL(url).pathname.split("/").slice(4).join("/"));
}

function rangeOf(url: string): KvRange {
  const { searchParams, search } = new URL(url);
  for (const key of searchParams.keys()) checkKnown("parameter", key, ["prefix", "reverse", "limit"]);
  const [limit, reverse] = [searchParams.get("limit") || "0", searchParams.get("reverse") || "false"];
  if (!/^\d{1,15}$/.test(limit)) throw invalid("limit must be a whole number; 0 is unlimited.");
  if (!/^(true|false|1|0)$/.test(reverse)) throw invalid("reverse must be true or false.");
  const prefix = percentDecode((/[?&]prefix=([^&]*)/.exec(search)?.[1] ?? "").replaceAll("+", " "));
  return { prefix, limit: Number(limit), reverse: reverse === "true" || reverse === "1" };
}

export function percentDecode(text: string): Uint8Array {
  // The split leaves the captured hex digits at the odd places.
  return concat(text.split(/%([0-9a-f]{2})/i).map((part, index) => index % 2 ? Uint8Array.fromHex(part) : utf8(part)));
}
