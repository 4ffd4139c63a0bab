import { join } from "node:path";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";
import { type Lab, TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";

/** A folder with only a config, a key and the given files. The config gains a free port for the API. */
export async function oneFileNode(lab: Lab, name: string, config: string, files: Record<string, string> = {}) {
  const node = new TestNode(lab, join(lab.dir, name), await reservePort());
  const write = (file: string, text: string) => Deno.writeTextFileSync(join(node.dir, file), text, { mode: 0o600 });
  const edit = (text: string) => write("stowline.toml", `${text}\n[api]\nlisten = "127.0.0.1:${node.apiPort}"\n`);
  Deno.mkdirSync(node.dir);
  edit(config);
  for (const [file, text] of Object.entries({ "master.key": generateMasterKey(), ...files })) write(file, text);
  return Object.assign(node, { write, edit });
}
