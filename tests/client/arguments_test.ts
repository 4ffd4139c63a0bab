import assert from "node:assert/strict";
import { readConsumeOptions, readMessage, readRange } from "../../src/client/arguments.ts";

const read = (fields: object) => readMessage({ type: "t", payload: "p", ...fields });

Deno.test("a message may use the HTTP API's spellings", () => {
  assert.deepEqual(
    read({ idempotency_key: "k", correlation_id: "c", content_type: "x/y", ttl_ms: 5 }),
    read({ idempotencyKey: "k", correlationId: "c", contentType: "x/y", ttl: "5ms" }),
  );
  assert.equal(read({ idempotency_key: "k", idempotencyKey: "k" }).idempotencyKey, "k");
  assert.deepEqual(read({ payload: undefined, payload_base64: "AP8=" }).payload, Uint8Array.of(0, 255));
  assert.throws(() => read({ idempotency_key: "k", idempotencyKey: "other" }), /one field/);
  assert.throws(() => read({ ttl: "1h", ttlMs: 5 }), /either ttl or ttlMs/);
});

Deno.test("a near miss of a field is refused, and names the field", () => {
  const meant = {
    idempotencyKey: ["idempotencykey", "Idempotency-Key", "idempotenceKey", "idempotency", "idemptoencyKey"],
    correlationId: ["correlationID", "corelation_id"],
    contentType: ["content-type"],
    channel: ["chanel", "channels", "Channel", "chan"],
    metadata: ["meta", "metaData", "meta_data"],
    ttlMs: ["ttlSeconds", "ttl_s", "ttlMS"],
    ttl: ["TTL", "tll"],
    to: ["To"],
  };
  for (const [field, typos] of Object.entries(meant)) {
    for (const typo of typos) {
      assert.throws(
        () => read({ [typo]: "x" }),
        { code: "invalid_request", message: RegExp(`mean ${field}\\?`) },
        typo,
      );
    }
  }
  assert.throws(() => readConsumeOptions({ chanel: "lab" } as never), /Did you mean channel/);
  assert.throws(() => readRange({ revers: true } as never), /Did you mean reverse/);
  assert.equal(readConsumeOptions({ lease_ms: 5 } as never).leaseMs, 5);
});

Deno.test("a field that is simply another is left out, so a message that came in can be sent on", () => {
  const others = { id: "1", from: "a", sequence: 1, attempt: 1, size: 1, text() {}, bytes() {}, stream() {}, time: 1 };
  assert.deepEqual(read(others), read({}));
});

Deno.test("a value of the wrong type is refused", () => {
  const wrong = [{ payload: {} }, { type: 1 }, { idempotency_key: 7 }, { metadata: { a: 1 } }, { metadata: new Map() }];
  for (const fields of wrong) assert.throws(() => read(fields), { code: "invalid_request" });
});
