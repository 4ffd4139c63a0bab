// The keys that say who gets a channel's messages from the inbox.
import { StowlineError } from "../base/errors.ts";
import { allSpellings, includesName } from "../base/text/names.ts";
import { quote } from "../base/text/text.ts";
import { type Reader, sql } from "../store/sql.ts";
import type { Channel } from "./channel.ts";
import type { ChannelPolicy } from "./channel_keys.ts";
import { NAMES } from "./key_kinds.ts";

const selectPolicy = sql("SELECT consumers, ordered FROM channels WHERE name = ?", ["text"], {
  consumers: "text?",
  ordered: "int",
});

/** A channel's `consumers` and `ordered` as this reader sees them. One that is not listed has the defaults. */
export function deliveryPolicyOf(reader: Reader, channel: string): Pick<ChannelPolicy, "consumers" | "ordered"> {
  const [row] = allSpellings([channel]).flatMap((name) => reader.all(selectPolicy, name));
  return { consumers: NAMES.fromColumn(row?.consumers ?? null), ordered: row?.ordered !== 0 };
}

/** The refusal of a name that is no consumer of any channel, or with `among`, of any of those. Undefined if it is one. */
export function unknownConsumer(
  channels: readonly Pick<Channel, "name" | "consumers">[],
  consumer: string,
  among?: readonly string[],
): StowlineError | undefined {
  const known = channels.filter(({ name }) => !among || includesName(among, name)).flatMap(({ consumers }) =>
    consumers
  );
  if (includesName(known, consumer)) return undefined;
  const only = among?.length === 1 ? among[0] : undefined;
  const problem = `${only ? `Channel ${only} has no` : "No channel has a"} consumer ${quote(consumer)}.`;
  const others = known.length > 0 ? `Use one of: ${[...new Set(known)].join(", ")}. Or add` : "Add";
  const command = `stowline channel update ${only ?? "CHANNEL"} --consumers A,B`;
  return new StowlineError("invalid_request", `${problem} ${others} it to the list with \`${command}\`.`);
}
