// The released executable, built from git history, for tests that run it beside today's.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { capture, ROOT, withTempDir } from "../../../scripts/build/project.ts";
import { type Lab, TestNode } from "../../support/lab.ts";

const COMMIT = "1c59374";

/** The path of the released executable. The first use builds it, with this checkout's packages. */
export const RELEASED: string = join(ROOT, "node_modules/.cache/stowline", `released-${COMMIT}`);

if (!existsSync(RELEASED)) {
  await withTempDir(async (dir) => {
    const archive = join(dir, "source.tar");
    await capture("git", ["archive", "--output", archive, COMMIT]).catch((cause) => {
      throw new Error(
        `These tests build the released commit ${COMMIT}, which git cannot find here. ` +
          "Run them in a full clone, or run `git fetch --unshallow`.",
        { cause },
      );
    });
    await capture("tar", ["-xf", archive], dir);
    Deno.symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"));
    await capture(Deno.execPath(), ["run", "-A", "scripts/build.ts", "--out", RELEASED], dir);
  });
}

/** The same node, in `dir`, run by the executable of another lab. */
export function runBy(lab: Lab, node: TestNode, dir = node.dir) {
  return Object.assign(new TestNode(lab, dir, node.apiPort), { api: node.api });
}
