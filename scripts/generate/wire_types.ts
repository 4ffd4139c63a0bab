import { join } from "node:path";
import { capture, ROOT, withTempDir } from "../build/project.ts";

/** The TypeScript for proto/tunnel.proto. */
export function wireTypes(): Promise<string> {
  return withTempDir(async (dir) => {
    const plugin = { local: join(ROOT, "node_modules/.bin/protoc-gen-es"), out: dir, opt: ["target=ts"] };
    const template = JSON.stringify({ version: "v2", plugins: [plugin] });
    await capture(join(ROOT, "node_modules/.bin/buf"), ["generate", "proto", "--template", template]);
    return await Deno.readTextFile(join(dir, "tunnel_pb.ts"));
  });
}
