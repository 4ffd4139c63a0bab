import { utf8 } from "../base/bytes/bytes.ts";
import { messageOf, StowlineError } from "../base/errors.ts";
import { isName, isSameName } from "../base/text/names.ts";
import { decodeText, readSmallFile } from "../base/text/text.ts";
import { looksLikeSecret } from "../config/misplaced_secret.ts";
import { isTable, keyName, type TomlTable } from "../config/mistakes.ts";
import type { CredentialSource } from "../vault/declared_credentials.ts";
import { MAX_SECRET_BYTES } from "../vault/vault.ts";
import { readEntry, type SetupContext } from "./entries.ts";
import { CREDENTIAL_ENTRY, NAME_RULE } from "./schema.ts";
import type { DeclaredCredential } from "./setup.ts";

const FORMS = 'must be { file = "FILE" } or { env = "VARIABLE" }. The secret itself does not go here.';

/** The entries of `[credentials]`, each with its secret as it is now. */
export function readCredentials({ credentials = {} }: TomlTable, context: SetupContext): DeclaredCredential[] {
  const { mistakes, origin: declared_in } = context;
  if (!isTable(credentials)) {
    const text = "credentials must be one section, written [credentials] in single brackets.";
    mistakes.push({ path: ["credentials"], text });
    return [];
  }
  const names = Object.keys(credentials);
  return Object.entries(credentials).flatMap(([name, table]) => {
    const path = ["credentials", name];
    if (names.find((other) => isSameName(other, name)) !== name) {
      mistakes.push({ path, text: `[credentials] has the name ${keyName([name])} twice. Remove or rename one.` });
    }
    if (!isName(name)) mistakes.push({ path, text: `a credential's name ${NAME_RULE}.` });
    if (!isTable(table) || !table.file === !table.env) {
      mistakes.push({ path, text: `${keyName(path)} ${FORMS}` });
      return [];
    }
    const entry = readEntry(CREDENTIAL_ENTRY, table, path, mistakes);
    if (!entry) return [];
    if (entry.env && (!/^[A-Za-z_]\w*$/.test(entry.env) || looksLikeSecret(entry.env))) {
      mistakes.push({ path, text: `${keyName(path)}.env must be the name of a variable, such as "EHR_SECRET".` });
      return [];
    }
    const source = entry.file
      ? { declared_in, file: context.absolutePath(entry.file) }
      : { declared_in, env: entry.env };
    return { name, declared_in, path, adopt: entry.adopt, source, secret: readSecret(source, entry.raw, context) };
  });
}

function readSecret(
  { file, env }: CredentialSource,
  raw: boolean,
  context: SetupContext,
): DeclaredCredential["secret"] {
  try {
    const secret = file ? readSecretFile(file, raw) : utf8(context.environment(env!) ?? "");
    if (secret.length > 0) return secret;
    return { unreadable: file ? `${file} is empty. Put the secret there.` : `The variable ${env} is not set. Set it.` };
  } catch (error) {
    return { unreadable: messageOf(error) };
  }
}

function readSecretFile(file: string, raw: boolean): Uint8Array {
  const bytes = readSmallFile(file, "invalid_config", "Put the secret there.");
  if (bytes.length > MAX_SECRET_BYTES) {
    throw new StowlineError("too_large", `${file} is too large. A credential has at most 1 MiB.`);
  }
  if (raw) return bytes;
  try {
    return utf8(decodeText(bytes, file, "invalid_config").replace(/\n+$/, ""));
  } catch {
    throw new StowlineError("invalid_config", `${file} is not text. Save it as UTF-8, or set raw = true.`);
  }
}
