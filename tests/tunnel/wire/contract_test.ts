import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { loadSync } from "@grpc/proto-loader";

// deno-lint-ignore no-explicit-any
const load = (path: string): Record<string, any> =>
  loadSync(fileURLToPath(new URL(path, import.meta.url)), { keepCase: true });
const [original, ours] = [load("../../fixtures/tunnel.proto"), load("../../../proto/tunnel.proto")];
const FIRST_EXTENSION = 110;

Deno.test("proto/tunnel.proto keeps the original contract field by field, and adds only from number 110", () => {
  const types = Object.keys(original).filter((name) => original[name].type);
  assert.equal(types.length, 12);
  for (const name of types) {
    const { field, ...rest } = ours[name].type;
    const kept = field && { field: field.filter(({ number }: { number: number }) => number < FIRST_EXTENSION) };
    assert.deepEqual({ ...rest, ...kept }, original[name].type, name);
  }
});

Deno.test("the service has the original's one method", () => {
  const methods = (definition: typeof ours) =>
    Object.values<typeof ours>(definition["stowline.tunnel.v1.TunnelService"]).map((method) => [
      method.path,
      [method.requestStream, method.requestType.type.name],
      [method.responseStream, method.responseType.type.name],
    ]);
  assert.deepEqual(methods(ours), methods(original));
  assert.equal(methods(ours).length, 1);
});
