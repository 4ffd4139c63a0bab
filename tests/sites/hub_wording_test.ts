import assert from "node:assert/strict";
import { wordedForHub } from "../../src/sites/hub_wording.ts";

Deno.test("no command of a site's advice can be taken for one of the hub", () => {
  const cases = [
    ["`stowline inbox retry --consumer ehr`", "`stowline fleet inbox retry ward --consumer ehr`"],
    ["`stowline inbox purge`", "`stowline inbox purge` at the site"],
    ["`stowline gap clear --peer hub --channel lab`", "`stowline fleet gap clear ward --channel lab`"],
    ["`stowline integration show printer`", "`stowline fleet show ward`"],
    ["`stowline doctor`", "`stowline doctor` at the site"],
    ...["`stowline check` at the site", "`stowline peer list` on the hub"].map((text) => [text, text]),
  ];
  for (const [text, worded] of cases) assert.equal(wordedForHub(text!, "ward", ["messages"]), worded);
});
