import assert from "node:assert/strict";
import { isNewer, VERSION_FORM } from "../../src/base/version.ts";

Deno.test("versions are in the order of semantic versioning", () => {
  const rising =
    "0.1.0 0.1.1 0.2.0 0.10.0 1.0.0-1 1.0.0-alpha 1.0.0-alpha.2 1.0.0-alpha.10 1.0.0-rc-1 1.0.0 9.0.0 10.0.0"
      .split(" ");
  for (const [at, one] of rising.entries()) {
    assert.match(one, VERSION_FORM);
    for (const [index, other] of rising.entries()) assert.equal(isNewer(one, other), at > index, `${one} ${other}`);
  }
  for (const text of ["1.0", "v1.0.0", "1.0.0-../x", "1.0.0\n"]) assert.doesNotMatch(text, VERSION_FORM);
});
