import { entryJson } from "../../http/api/views.ts";
import { utf8 } from "../../base/bytes/bytes.ts";
import { StoreError } from "../../base/errors.ts";
import { writeAll } from "../../base/files/io.ts";
import { printable, quote, textIfUtf8 } from "../../base/text/text.ts";
import { MAX_VALUE_BYTES } from "../../kv/kv.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { say, sayBytes, sayJson } from "../output.ts";
import { readValue } from "../value_input.ts";

const HEX = { hex: { help: "Keys are written in hex" } };

const put: Command = {
  summary: "Store a value",
  args: ["NAMESPACE", "KEY", "[VALUE|-]"],
  options: HEX,
  details: "Without VALUE, or with -, it stores the exact bytes on stdin.",
  example: "stowline kv put settings threshold 42",
  async run(cli) {
    const [namespace, name, argument = "-"] = cli.args;
    const key = keyOf(cli, name!);
    const value = await readValue(argument, MAX_VALUE_BYTES);
    await using services = await cli.services();
    await services.kv.namespace(namespace!, cli.actor).put(key, value);
    cli.print({ namespace, key: name, size: value.length }, printable(`Stored ${name}.`));
  },
};

const get: Command = {
  summary: "Print a value, exactly as it was stored",
  args: ["NAMESPACE", "KEY"],
  options: HEX,
  example: "stowline kv get settings threshold",
  async run(cli) {
    const [namespace, name] = cli.args as [string, string];
    const key = keyOf(cli, name);
    await using services = await cli.services();
    const value = await services.kv.namespace(namespace).get(key);
    if (!value) {
      throw new StoreError("not_found", `There is no key ${quote(name)}. See \`stowline kv list ${namespace}\`.`);
    }
    if (cli.json) sayJson(entryJson({ key, value }));
    else await sayBytes([value]);
  },
};

const remove: Command = {
  summary: "Remove a key, if it is there",
  args: ["NAMESPACE", "KEY"],
  options: HEX,
  example: "stowline kv delete settings threshold",
  async run(cli) {
    const [namespace, name] = cli.args as [string, string];
    await using services = await cli.services();
    const deleted = await services.kv.namespace(namespace, cli.actor).delete(keyOf(cli, name));
    cli.print({ namespace, key: name, deleted }, printable(deleted ? `Deleted ${name}.` : `There was no key ${name}.`));
  },
};

const list: Command = {
  summary: "List a namespace's keys in byte order; --json adds the values",
  args: ["NAMESPACE", "[PREFIX]"],
  options: {
    prefix: { value: "PREFIX", help: "Only keys that start with this" },
    reverse: { help: "The last key first" },
    limit: { value: "N", help: "At most this many; 0 is unlimited" },
    ...HEX,
  },
  example: "stowline kv list readings --prefix pump/ --reverse --limit 10",
  async run(cli) {
    if (cli.args[1] !== undefined && cli.flag("prefix")) throw usageError("The prefix was given twice.");
    const prefix = keyOf(cli, cli.args[1] ?? cli.text("prefix") ?? "");
    const range = { prefix, reverse: cli.flag("reverse"), limit: cli.integer("limit") };
    await using services = await cli.services();
    // Streamed, since a namespace can be larger than memory.
    let opening = '{"entries":[';
    for await (const entry of services.kv.namespace(cli.args[0]!).iterate(range)) {
      if (cli.json) writeAll(Deno.stdout, utf8(opening + printable(JSON.stringify(entryJson(entry)))));
      else say(cli.flag("hex") ? entry.key.toHex() : printable(textIfUtf8(entry.key) ?? `(hex) ${entry.key.toHex()}`));
      opening = ",";
    }
    if (cli.json) say(opening === "," ? "]}" : `${opening}]}`);
  },
};

export const command: Group = { summary: "Keep sealed values by key", commands: { put, get, delete: remove, list } };

function keyOf(cli: Invocation, text: string): Uint8Array {
  if (!cli.flag("hex")) return utf8(text);
  if (/^([0-9a-f]{2})*$/i.test(text)) return Uint8Array.fromHex(text);
  throw usageError(`With --hex a key is pairs of hex digits, not ${quote(text)}.`);
}
