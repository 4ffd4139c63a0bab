// The kinds of value that settings take. Each error completes the sentence "The setting KEY …".
import { resolve } from "node:path";
import { parseAddress } from "../../base/text/address.ts";
import { RESERVED_PREFIX } from "../../base/message/delivery.ts";
import { isName } from "../../base/text/names.ts";
import { parseDuration, parseSize } from "../../base/text/units.ts";
import { parseAllowList } from "../mllp/allow_list.ts";
import { isFilter, isTemplate } from "../mqtt/topics.ts";
import { splitList } from "./values.ts";

export interface Kind {
  readonly expects: string;
  /** The value as it is stored, or undefined if it is not of this kind. */
  parse(text: string): string | undefined;
}

function matching(expects: string, test: (text: string) => unknown): Kind {
  return { expects, parse: (text) => test(text) ? text : undefined };
}

function listOf(expects: string, test: (item: string) => boolean): Kind {
  return matching(`${expects}, or several with commas between`, (text) => {
    const items = splitList(text);
    return items.length > 0 && items.every(test);
  });
}

export function oneOf(...choices: string[]): Kind {
  return matching(`one of ${choices.join(", ")}`, (text) => choices.includes(text));
}

export function someOf(...choices: string[]): Kind {
  return listOf(`one of ${choices.join(", ")}`, (item) => choices.includes(item));
}

/** The first scheme is the one that a bare HOST:PORT gets. */
export function url(schemes: readonly string[], example: string): Kind {
  return {
    expects: `a URL such as ${example} (${schemes.join(", ")}), without a user or password in it`,
    parse(text: string): string | undefined {
      const parsed = URL.parse(parseAddress(text) ? `${schemes[0]}://${text}` : text);
      const fits = parsed?.hostname && schemes.includes(parsed.protocol.slice(0, -1));
      return fits && !parsed.username && !parsed.password ? parsed.href : undefined;
    },
  };
}

export const TEXT: Kind = matching("one line of text", (text) => /^\P{Cc}{1,1024}$/u.test(text));
export const FLAG: Kind = oneOf("true", "false");
export const PATH: Kind = { expects: "a path", parse: (text) => text.includes("\0") ? undefined : resolve(text) };
export const MODE: Kind = matching("octal permissions such as 640", (text) => /^0?[0-7]{3}$/.test(text));
export const DURATION: Kind = matching("a duration such as 500ms, 30s or 5m", parseDuration);
export const SIZE: Kind = matching("a size such as 500KB or 16MiB", parseSize);
export const ADDRESS: Kind = matching("HOST:PORT, such as 127.0.0.1:2575", (text) => parseAddress(text)?.port);
export const NETWORKS: Kind = matching("addresses or networks, such as 10.0.0.7,192.168.4.0/24", parseAllowList);
export const NAME: Kind = matching("a name of letters, digits and _ . @ -", isName);
export const NAMES: Kind = listOf("a name of letters, digits and _ . @ -", isName);
export const FILTERS: Kind = listOf("a topic filter such as sensors/+/temperature or sensors/#", isFilter);
export const TEMPLATE: Kind = matching(
  "a topic without + or #, in which {topic}, {from}, {channel} and {type} are filled in",
  isTemplate,
);
export const CREDENTIAL: Kind = matching(
  "the name of a credential, not the secret itself. Store the secret with `stowline credential put NAME`",
  isName,
);

export function unreserved(kind: Kind): Kind {
  return {
    expects: `${kind.expects}, not starting with "${RESERVED_PREFIX}"`,
    parse: (text) => text.startsWith(RESERVED_PREFIX) ? undefined : kind.parse(text),
  };
}
