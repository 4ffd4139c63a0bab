import { utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { decodeText, printable, textIfUtf8 } from "../../base/text/text.ts";
import { MAX_SECRET_BYTES } from "../../vault/vault.ts";
import type { Command, Group } from "../command.ts";
import { sayBytes, sayJson, table } from "../output.ts";
import { readValue } from "../value_input.ts";

const put: Command = {
  summary: "Store a provider's secret, or replace it",
  args: ["PROVIDER", "[SECRET|-]"],
  options: { raw: { help: "Keep the exact bytes on stdin, as for a binary key" } },
  details: "Without SECRET, or with -, it reads text from stdin and drops the line end that follows it.",
  example: "stowline credential put erp - < erp-password.txt",
  async run(cli) {
    const [provider, argument = "-"] = cli.args as [string, string?];
    const bytes = await readValue(argument, MAX_SECRET_BYTES);
    const secret = argument === "-" && !cli.flag("raw") ? asTyped(bytes) : bytes;
    if (secret.length === 0) {
      throw new StowlineError("invalid_request", "The secret is empty. Give it as an argument, or on stdin.");
    }
    await using services = await cli.services();
    await services.vault.put(provider, secret, cli.actor);
    cli.print({ provider, size: secret.length }, printable(`Stored the credential of ${provider}.`));
  },
};

const get: Command = {
  summary: "Print a secret; the audit log records that it was read",
  args: ["PROVIDER"],
  example: "stowline credential get erp",
  async run(cli) {
    const provider = cli.args[0]!;
    await using services = await cli.services();
    const secret = await services.vault.reveal(provider, cli.actor);
    if (cli.json) sayJson({ provider, secret: textIfUtf8(secret) ?? null, secret_base64: secret.toBase64() });
    else await sayBytes([secret]);
  },
};

const list: Command = {
  summary: "List the providers, without their secrets",
  example: "stowline credential list",
  async run(cli) {
    await using services = await cli.services();
    const credentials = services.vault.list();
    const rows = credentials.map(({ provider, key_version, declared_in }) => [provider, key_version, declared_in]);
    const heading = ["PROVIDER", "KEY VERSION", "DECLARED IN"];
    cli.print({ credentials }, rows.length > 0 ? table([heading, ...rows]) : "No credentials.");
  },
};

const remove: Command = {
  summary: "Remove a provider's secret",
  args: ["PROVIDER"],
  example: "stowline credential delete erp",
  async run(cli) {
    const provider = cli.args[0]!;
    await using services = await cli.services();
    await services.vault.delete(provider, cli.actor);
    cli.print({ provider, deleted: true }, printable(`Deleted the credential of ${provider}.`));
  },
};

export const command: Group = {
  summary: "Keep passwords and keys for other systems",
  commands: { put, get, list, delete: remove },
};

// `echo` and editors add a line end, and some a byte-order mark. Neither is part of a password.
function asTyped(bytes: Uint8Array): Uint8Array {
  try {
    return utf8(decodeText(bytes, "stdin", "invalid_request").replace(/\n+$/, ""));
  } catch {
    throw new StowlineError("invalid_request", "What is on stdin is not text. Add --raw to store its exact bytes.");
  }
}
