import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";

/** The absolute path of the single file under test. */
export const EXECUTABLE: string = resolve(
  Deno.env.get("STOWLINE_TEST_EXECUTABLE") || fileURLToPath(new URL("../../dist/stowline", import.meta.url)),
);

if (!existsSync(EXECUTABLE)) {
  throw new Error(`${EXECUTABLE} does not exist. Run \`npm run build\`, or set STOWLINE_TEST_EXECUTABLE to a build.`);
}
