import assert from "node:assert/strict";
import { banner } from "../../../src/http/console/parts.ts";

Deno.test("a banner shows a command as code, and its text stays text", () => {
  assert.equal(
    String(banner("warn", "Run `stowline peer show <b>` or `a`, <i> `")),
    '<div class="banner warn" role="status">Run <code>stowline peer show &lt;b&gt;</code> or <code>a</code>, &lt;i&gt; `</div>',
  );
});
