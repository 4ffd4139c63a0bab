// A sink takes only its own consumer's copies, so a config can leave it running with nothing that it may take.
import { includesName } from "../base/text/names.ts";
import { quote } from "../base/text/text.ts";
import type { Channel } from "../channels/channel.ts";
import { isPushed } from "../config/declared.ts";
import type { Mistake } from "../config/mistakes.ts";
import { channelsOf, type Integration, isSink } from "../integration_settings/integration.ts";
import type { DeclaredIntegration, DeclaredSetup } from "./setup.ts";
import type { StoredSetup } from "./stored_setup.ts";

type ChannelConsumers = Pick<Channel, "name" | "consumers">;

/** The hub's sinks that could not take their messages, and the site's own that the hub's channels would cut off. */
export function findCutOffSinks(setup: DeclaredSetup, stored: StoredSetup): Mistake[] {
  const after = [...consumersIn(setup), ...stored.channels.filter((each) => !isPushed(each))];
  const ofHub = setup.integrations.flatMap((sink) => mistakeOf(sink, after) ?? []);
  // One that is cut off already is not this config's doing.
  const working = stored.integrations.filter((each) => !isPushed(each) && !whyCutOff(each, stored.channels));
  const ofSite = working.flatMap((sink) => {
    const reason = whyCutOff(sink, after);
    if (!reason) return [];
    const path = setup.channels.find(({ name }) => includesName(channelsOf(sink), name))?.path ?? [];
    return [{ path, text: `the site's own sink ${sink.name} ${reason}. Leave the consumers as they are.` }];
  });
  return [...ofHub, ...ofSite];
}

/**
 * The sinks of a node's own file that could not take their messages. It is a mistake if the file declares the channels
 * too. Otherwise it is a warning, since a command or the hub may yet give them their consumers.
 */
export function reviewOwnSinks(
  setup: DeclaredSetup,
  stored: StoredSetup,
): { mistakes: Mistake[]; warnings: Mistake[] } {
  const declared = consumersIn(setup);
  const isDeclared = (channel: string): boolean => includesName(declared.map(({ name }) => name), channel);
  const others = stored.channels.filter((each) => !isDeclared(each.name) && (!each.declared_in || isPushed(each)));
  const mistakes: Mistake[] = [];
  const warnings: Mistake[] = [];
  for (const sink of setup.integrations) {
    const found = mistakeOf(sink, [...declared, ...others]);
    const named = channelsOf(sink);
    if (found) (named.length > 0 && named.every(isDeclared) ? mistakes : warnings).push(found);
  }
  return { mistakes, warnings };
}

function consumersIn({ channels }: DeclaredSetup): ChannelConsumers[] {
  return channels.map(({ name, policy }) => ({ name, consumers: policy.consumers }));
}

function mistakeOf(sink: DeclaredIntegration, channels: readonly ChannelConsumers[]): Mistake | undefined {
  const reason = whyCutOff(sink, channels);
  if (!reason) return undefined;
  const text = `the sink ${sink.name} ${reason}. Make its consumer and the channel's consumers agree.`;
  return { path: [...sink.path, "settings"], text };
}

/** The end of a sentence about the sink, or undefined if it can take from these channels. */
function whyCutOff(sink: Integration, channels: readonly ChannelConsumers[]): string | undefined {
  if (!sink.enabled || !isSink(sink)) return undefined;
  const named = channelsOf(sink);
  const { consumer } = sink.settings;
  if (consumer) {
    const its = channels.filter(({ name }) => named.length === 0 || includesName(named, name));
    if (its.some(({ consumers }) => includesName(consumers, consumer))) return undefined;
    return `takes the copies of ${quote(consumer)}, and none of its channels would have that consumer`;
  }
  const copied = channels.find(({ name, consumers }) => consumers.length > 0 && includesName(named, name));
  return copied &&
    `names no consumer, so it would take nothing from ${copied.name}, which is for ${copied.consumers.join(", ")}`;
}
