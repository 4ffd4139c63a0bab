// The flags of `channel add` and `channel update`, from the channel's keys.
import * as v from "valibot";
import { quote } from "../base/text/text.ts";
import { withAmbiguity } from "../base/text/units.ts";
import { CHANNEL_KEYS, type ChannelKey, type ChannelPolicy } from "../channels/channel_keys.ts";
import type { Option } from "./command.ts";
import { type Invocation, usageError } from "./invocation.ts";

/** One option for each key, and two for a switch. */
export const POLICY_OPTIONS: Readonly<Record<string, Option>> = Object.fromEntries(CHANNEL_KEYS.flatMap(optionsOf));

/** What the flags set. A key without its flag is undefined. */
export function policyOf(cli: Invocation): Partial<ChannelPolicy> {
  return Object.fromEntries(CHANNEL_KEYS.map((key) => [key.field, valueOf(cli, key)]));
}

function flagOf({ name }: ChannelKey): string {
  return name.replaceAll("_", "-");
}

function optionsOf(key: ChannelKey): [string, Option][] {
  const flag = flagOf(key);
  const { kind, help, helpWhenOff = `Undo --${flag}` } = key;
  if (kind.placeholder) return [[flag, { value: kind.placeholder, help }]];
  return [[flag, { help }], [`no-${flag}`, { help: helpWhenOff }]];
}

function valueOf(cli: Invocation, key: ChannelKey): unknown {
  const flag = flagOf(key);
  const isOff = cli.flag(`no-${flag}`);
  if (!cli.flag(flag)) return isOff ? false : undefined;
  if (isOff) throw usageError(`Give --${flag} or --no-${flag}, not both.`);
  if (!key.kind.placeholder) return true;
  const text = cli.text(flag)!;
  const result = v.safeParse(key.kind.typed, text);
  if (result.success) return result.output;
  throw usageError(withAmbiguity(`--${flag} ${result.issues[0].message}, not ${quote(text)}.`, text));
}
