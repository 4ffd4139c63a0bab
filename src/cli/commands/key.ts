import { resolve } from "node:path";
import { rotateByHand, type RotationByHand } from "../../operations/keys/rotate_by_hand.ts";
import { errnoOf, messageOf, StowlineError } from "../../base/errors.ts";
import { createFile } from "../../base/files/io.ts";
import { plural, printable, readTextFile } from "../../base/text/text.ts";
import { generateMasterKey, parseMasterKey } from "../../crypto/master_key.ts";
import type { Command, Group } from "../command.ts";
import type { Invocation } from "../invocation.ts";
import { remark } from "../output.ts";

const generate: Command = {
  summary: "Make a new master key, and print it or write it to a new file",
  args: ["[FILE]"],
  details: "It changes no store. To put a store under a new key, use `stowline key rotate`.",
  example: "stowline key generate next.key",
  run(cli) {
    const key = generateMasterKey();
    if (cli.args[0] === undefined || cli.args[0] === "-") return cli.print({ key: key.trim() }, key.trim());
    const file = resolve(cli.args[0]);
    try {
      createFile(file, key, 0o600);
    } catch (cause) {
      const problem = errnoOf(cause) ?? messageOf(cause);
      throw problem === "EEXIST"
        ? new StowlineError("conflict", `${file} exists, and data may depend on it. Name a new file.`)
        : new StowlineError("backend", `${file} cannot be written (${problem}). Check its folder.`, { cause });
    }
    cli.print({ file }, printable(`Wrote ${file}.`));
  },
};

const rotate: Command = {
  summary: "Re-seal the store under a new master key; the node has to be stopped",
  options: { "new-key": { value: "FILE", help: "Use the key in this file, not a random one; - reads stdin" } },
  details: "It replaces the key file, and keeps the previous key beside it for older backups.\n" +
    "With CA_MASTER_KEY_OLD set, it re-seals from that key to the current one and writes no key file.",
  example: "stowline key rotate",
  async run(cli) {
    const progress = (done: number, total: number): void =>
      remark(cli.json ? JSON.stringify({ done, total }) : `Re-sealed ${done} of ${plural(total, "value")}.`);
    const options = { actor: cli.actor, progress, newKey: await newKeyOf(cli) };
    const rotation = await rotateByHand(cli.config(), cli.runtime, options);
    cli.print(rotation, describe(rotation).map(printable).join("\n"));
  },
};

export const command: Group = { summary: "Make and rotate the master key", commands: { generate, rotate } };

async function newKeyOf(cli: Invocation): Promise<Uint8Array | undefined> {
  const path = cli.text("new-key");
  if (path === undefined) return undefined;
  if (path === "-") return parseMasterKey(await cli.secret(path), "stdin");
  return parseMasterKey(readTextFile(path, "bad_key", "Make it with `stowline key generate FILE`."), path);
}

function describe({ rotated, key_version, damaged, key_file, old_key_file }: RotationByHand): string[] {
  return [
    `The store ${rotated ? "is now" : "was already"} under the new key, version ${key_version}.`,
    ...damaged > 0 ? [`It left ${plural(damaged, "damaged value")} behind. See \`stowline check\`.`] : [],
    ...key_file
      ? [
        `Keep a copy of ${key_file} somewhere else: without it the data is lost.`,
        `Older backups need the previous key. Move ${old_key_file} off this machine, or delete it with them.`,
      ]
      : ["Unset CA_MASTER_KEY_OLD. Keep that key for as long as you keep older backups."],
  ];
}
