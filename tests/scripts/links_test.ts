import assert from "node:assert/strict";
import { withTempDir } from "../../scripts/build/project.ts";
import { linkProblems } from "../../scripts/manual/links.ts";
import { writeTree } from "./build/support.ts";

Deno.test("links: each kind of dead end is named, and what is sound is not", () =>
  withTempDir(async (dir) => {
    await writeTree(dir, {
      "README.md": "[a](docs/guides/a.md#the-api-section) [b](docs/gone.md) [c](https://example.org/x#y)",
      "docs/guides/a.md": "## The `[api]` section\n[up](../../README.md) [here](#a-comment) `src/a.ts` `src/b.ts`\n" +
        "```sh\n# A comment\necho '[x](nowhere.md)'\n```\n",
      "docs/alone.md": "# Alone\n",
      "src/a.ts": "// See docs/guides/a.md and docs/a.md.",
    });
    assert.deepEqual(await linkProblems(dir), [
      "README.md links to docs/gone.md, which does not exist.",
      "docs/guides/a.md links to #a-comment, which is no heading of docs/guides/a.md.",
      "docs/guides/a.md names src/b.ts, which does not exist.",
      "src/a.ts names docs/a.md, which does not exist.",
      "README.md does not link to docs/alone.md. Add it to the table of pages.",
    ]);
  }));
