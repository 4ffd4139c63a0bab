import * as v from "valibot";
import { utf8 } from "../../base/bytes/bytes.ts";
import { StoreError } from "../../base/errors.ts";
import { about, listOf, TEXT } from "../../base/shapes.ts";
import { type KvEntry, type KvNamespace, MAX_VALUE_BYTES } from "../../kv/kv.ts";
import { octets } from "../server/responses.ts";
import { actorOf, checkResource } from "./access_control.ts";
import type { ApiDeps } from "./deps.ts";
import { countParameter, flagParameter } from "./fields.ts";
import { percentDecode } from "./query.ts";
import { BYTES, jsonAnswer } from "./route.ts";
import type { RouteCall, Router } from "./router.ts";
import { ENTRY, entryJson } from "./views.ts";

const VALUE_LIMIT = { maxBytes: MAX_VALUE_BYTES, advice: "for a value. Send larger data as a message." };
const ONE_KEY = { path: "/v1/kv/:namespace/:key{.+}", description: "The key is any bytes, percent-encoded." };
const RANGE = v.strictObject({
  prefix: v.optional(TEXT),
  limit: v.optional(about("0 is unlimited.", countParameter("limit must be a whole number; 0 is unlimited."))),
  reverse: v.optional(flagParameter("reverse")),
});

/** Adds the routes of the key-value store and the vault. */
export function addStoreRoutes(router: Router, deps: ApiDeps): void {
  // It checks the caller's rights anew at each call.
  const namespaceOf = (call: RouteCall): KvNamespace => {
    const peer = call.peer();
    return deps.kv.namespace(checkResource(peer, "namespace", call.param("namespace")), actorOf(peer));
  };

  router.add({
    id: "listEntries",
    method: "GET",
    path: "/v1/kv/:namespace",
    scopes: ["kv:read"],
    summary: "List a namespace, in the order of its keys",
    query: RANGE,
    byteParameters: ["prefix"],
    answers: { 200: jsonAnswer("The entries.", v.object({ entries: listOf(ENTRY) })) },
  }, async (call) => {
    const namespace = namespaceOf(call);
    const { prefix = "", limit, reverse } = call.query();
    const listing = listingOf(namespace.iterate({ prefix: percentDecode(prefix), limit, reverse }));
    // Read before the answer starts, so that a namespace which cannot be read is an error and not a cut-off body.
    const first = await listing.next();
    await call.memory.take(first.value.length);
    async function* body(): AsyncGenerator<Uint8Array> {
      yield first.value;
      for await (const chunk of listing) {
        // Cuts off a caller that has lost its rights since.
        namespaceOf(call);
        call.memory.release();
        await call.memory.take(chunk.length);
        yield chunk;
      }
    }
    return new Response(ReadableStream.from(body()), { headers: { "content-type": "application/json" } });
  });

  router.add({
    ...ONE_KEY,
    id: "getValue",
    method: "GET",
    scopes: ["kv:read"],
    summary: "Read a value",
    answers: { 200: { description: "The value.", body: BYTES } },
  }, async (call) => {
    const value = await namespaceOf(call).get(keyOf(call));
    if (!value) throw new StoreError("not_found", "This namespace has no such key.");
    await call.memory.take(value.length);
    return octets(value, value.length);
  });

  router.add({
    ...ONE_KEY,
    id: "putValue",
    method: "PUT",
    scopes: ["kv:write"],
    summary: "Store a value, which is audited",
    body: BYTES,
    answers: { 204: { description: "It is on disk." } },
  }, async (call) => {
    namespaceOf(call);
    call.body.checkHasLength();
    const value = await call.body.bytes(VALUE_LIMIT);
    // Asked again, since the caller may have lost its rights while the body was coming.
    await namespaceOf(call).put(keyOf(call), value);
    return new Response(null, { status: 204 });
  });

  router.add({
    ...ONE_KEY,
    id: "deleteValue",
    method: "DELETE",
    scopes: ["kv:write"],
    summary: "Remove a value, which is audited",
    answers: { 204: { description: "It is gone, or was never there." } },
  }, async (call) => {
    await namespaceOf(call).delete(keyOf(call));
    return new Response(null, { status: 204 });
  });

  router.add({
    id: "getCredential",
    method: "GET",
    path: "/v1/credentials/:provider",
    scopes: ["credentials:read"],
    summary: "Read a secret from the vault, which is audited",
    answers: { 200: { description: "The secret.", body: BYTES } },
  }, async (call) => {
    const peer = call.peer();
    const secret = await deps.vault.reveal(checkResource(peer, "provider", call.param("provider")), actorOf(peer));
    return octets(secret, secret.length);
  });
}

/** The JSON of a listing, an entry at a time, since a namespace can be larger than memory. */
async function* listingOf(entries: AsyncIterable<KvEntry>): AsyncGenerator<Uint8Array> {
  let opening = '{"entries":[';
  for await (const entry of entries) {
    yield utf8(opening + JSON.stringify(entryJson(entry)));
    opening = ",";
  }
  yield utf8(opening === "," ? "]}" : `${opening}]}`);
}

// Keys are bytes, so they are read from the raw URL: the router's own decoding would insist on UTF-8.
function keyOf({ c }: RouteCall): Uint8Array {
  return percentDecode(new URL(c.req.url).pathname.split("/").slice(4).join("/"));
}
