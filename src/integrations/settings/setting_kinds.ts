// The kinds of value that settings take. Each error completes the sentence "The setting KEY …".
import { resolve } from "node:path";
import { parseAddress } from "../../base/text/address.ts";
import { RESERVED_PREFIX } from "../../base/message/delivery.ts";
import { isName } from "../../base/text/names.ts";
import { parseDuration, parseSize } from "../../base/text/units.ts";
import { splitList } from "./values.ts";

/** What a setting makes the node open, connect to or give away. A site limits a config from its hub by this alone. */
export type Reach = "nothing" | "folder" | "file" | "dial" | "proxy" | "listen" | "credential";

/** A kind of value, and how to check it. */
export interface SettingKind {
  readonly expects: string;
  readonly reach: Reach;
  /** The value as it is stored, or undefined if it is not of this kind. */
  parse(text: string): string | undefined;
}

/** Text that passes `test`, stored as it was given. It must not be used as a path or a host. */
export function matching(expects: string, test: (text: string) => unknown): SettingKind {
  return { expects, reach: "nothing", parse: (text) => test(text) ? text : undefined };
}

/** One or more items with commas between. */
export function listOf(expects: string, test: (item: string) => boolean): SettingKind {
  return matching(`${expects}, or several with commas between`, (text) => {
    const items = splitList(text);
    return items.length > 0 && items.every(test);
  });
}

/** A whole number from `min` to `max`. */
export function wholeNumber(min: number, max: number): SettingKind {
  const fits = (text: string): boolean => /^\d+$/.test(text) && Number(text) >= min && Number(text) <= max;
  return matching(`a whole number from ${min} to ${max}`, fits);
}

/** Exactly one of the words. */
export function oneOf(...choices: string[]): SettingKind {
  return matching(`one of ${choices.join(", ")}`, (text) => choices.includes(text));
}

/** A list of some of the words. */
export function someOf(...choices: string[]): SettingKind {
  return listOf(`one of ${choices.join(", ")}`, (item) => choices.includes(item));
}

/** A URL with one of the schemes. A bare HOST:PORT gets the first. */
export function url(schemes: readonly string[], example: string): SettingKind {
  return {
    expects: `a URL such as ${example} (${schemes.join(", ")}), without a user or password in it`,
    reach: "dial",
    parse(text: string): string | undefined {
      const parsed = URL.parse(parseAddress(text) ? `${schemes[0]}://${text}` : text);
      const fits = parsed?.hostname && schemes.includes(parsed.protocol.slice(0, -1));
      return fits && !parsed.username && !parsed.password ? parsed.href : undefined;
    },
  };
}

/** One line of up to 1024 characters. */
export const TEXT: SettingKind = matching("one line of text", (text) => /^\P{Cc}{1,1024}$/u.test(text));
export const FLAG: SettingKind = oneOf("true", "false");
/** A folder's path, made absolute when it is set. */
export const FOLDER: SettingKind = {
  expects: "a path",
  reach: "folder",
  parse: (text) => text.includes("\0") ? undefined : resolve(text),
};
/** The path of a file that is only read. */
export const FILE: SettingKind = { ...FOLDER, reach: "file" };
/** An HTTP proxy's URL, or `none`. */
export const PROXY: SettingKind = { ...TEXT, reach: "proxy" };
/** A file's permissions. */
export const MODE: SettingKind = matching("octal permissions such as 640", (text) => /^0?[0-7]{3}$/.test(text));
export const DURATION: SettingKind = matching("a duration such as 500ms, 30s or 5m", parseDuration);
export const SIZE: SettingKind = matching("a size such as 500KB or 16MiB", parseSize);
/** An address to listen on. */
export const ADDRESS: SettingKind = {
  ...matching("HOST:PORT, such as 127.0.0.1:2575", (text) => parseAddress(text)?.port),
  reach: "listen",
};
/** The name of a channel or a peer. */
export const NAME: SettingKind = matching("a name of letters, digits and _ . @ -", isName);
/** A list of names. */
export const NAMES: SettingKind = listOf("a name of letters, digits and _ . @ -", isName);
/** The name of a credential. An integration restarts when that credential changes. */
export const CREDENTIAL: SettingKind = {
  ...matching(
    "the name of a credential, not the secret itself. Store the secret with `stowline credential put NAME`",
    isName,
  ),
  reach: "credential",
};

/** Whether the kind's values are paths. */
export function isPath(kind: SettingKind | undefined): boolean {
  return kind === FOLDER || kind === FILE;
}

/** The same kind, without the names that the node keeps for its own events. */
export function unreserved(kind: SettingKind): SettingKind {
  return {
    ...kind,
    expects: `${kind.expects}, not starting with "${RESERVED_PREFIX}"`,
    parse: (text) => text.startsWith(RESERVED_PREFIX) ? undefined : kind.parse(text),
  };
}

/** What a hub has in `cluster.hub`. */
export const HUB_NAME = matching(
  "a hub's name, as `stowline cluster status` shows it",
  (text) => /^[\w.-]+$/.test(text),
);
