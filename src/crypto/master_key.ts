import { fromBase64, randomBytes } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import { readTextFile } from "../base/text/text.ts";

const KEY_BYTES = 32;

/** The key that opens a node's store, and where it came from. */
export interface MasterKey {
  readonly bytes: Uint8Array;
  /** The file or the variable that it came from, for messages. */
  readonly source: string;
  /** Absent when the key itself came from the environment. */
  readonly path?: string;
}

/** Looks up an environment variable. */
export type Environment = (name: string) => string | undefined;

/** The text of a new key file. */
export function generateMasterKey(): string {
  return `${randomBytes(KEY_BYTES).toHex()}\n`;
}

/** Reads a key in hex or base64. `source` names it in the error. */
export function parseMasterKey(text: string, source: string): Uint8Array {
  const trimmed = text.trim();
  const bytes = /^[0-9a-f]{64}$/i.test(trimmed) ? Uint8Array.fromHex(trimmed) : fromBase64(trimmed);
  if (bytes?.length === KEY_BYTES) return bytes;
  throw new StowlineError(
    "bad_key",
    `${source} does not hold a master key: that is 32 bytes, as 64 hex digits or as base64. ` +
      "Restore it from your copy, or for a new node make one with `stowline key generate`.",
  );
}

export function readKeyFile(path: string): MasterKey {
  const advice = "Put this node's key file back, or set CA_MASTER_KEY or CA_MASTER_KEY_FILE. " +
    "Only for a node that has no store yet, make a key with `stowline key generate FILE`.";
  return { bytes: parseMasterKey(readTextFile(path, "bad_key", advice), path), source: path, path };
}

/** The current key: from the environment if it is set there, and otherwise from the key file. */
export function loadMasterKey(keyFile: string, environment: Environment): MasterKey {
  return keyFromEnvironment("CA_MASTER_KEY", environment) ?? readKeyFile(keyFile);
}

/** The previous key, if the operator has asked for a rotation. */
export function loadOldMasterKey(environment: Environment): MasterKey | undefined {
  return keyFromEnvironment("CA_MASTER_KEY_OLD", environment);
}

/** The key in the variable NAME, or in the file that NAME_FILE names. */
export function keyFromEnvironment(name: string, environment: Environment): MasterKey | undefined {
  const text = environment(name);
  const path = environment(`${name}_FILE`);
  if (text && path) throw new StowlineError("bad_key", `Both ${name} and ${name}_FILE are set. Unset one of them.`);
  if (text) return { bytes: parseMasterKey(text, name), source: name };
  return path ? readKeyFile(path) : undefined;
}
