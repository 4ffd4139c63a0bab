import { utf8 } from "../../base/bytes/bytes.ts";

const MAX_STRING_BYTES = 65_535;
const PLACEHOLDER = /\{(topic|from|channel|type)\}/g;
// Brokers hang up on these.
const FORBIDDEN = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u;
const SHARE_PREFIX = /^\$share\/[^/+#]+\/(?=.)|^\$queue\/(?=.)/;

/** True for text that a packet may carry as a string. */
export function isMqttString(text: string): boolean {
  return !FORBIDDEN.test(text) && utf8(text).length <= MAX_STRING_BYTES;
}

function isText(topic: string): boolean {
  return topic !== "" && isMqttString(topic);
}

/** True for a topic that a client may publish to. */
export function isTopic(topic: string): boolean {
  return isText(topic) && !/[+#]/.test(topic);
}

/** True for a topic filter: `+` stands for one level, and a final `#` for the rest. */
export function isFilter(filter: string): boolean {
  const isLevel = (level: string, at: number, levels: string[]): boolean =>
    level === "+" || (level === "#" && at === levels.length - 1) || !/[+#]/.test(level);
  if (/^\$share(\/|$)/.test(filter) && !isShared(filter)) return false;
  return isText(filter) && filter.split("/").every(isLevel);
}

/** True for a sink's `topic` setting: a topic whose only braces are known placeholders. */
export function isTemplate(template: string): boolean {
  return isTopic(template) && !/[{}]/.test(template.replace(PLACEHOLDER, ""));
}

/** True if a subscription to the filter gets what is published to the topic. */
export function matchesFilter(filter: string, topic: string): boolean {
  const wanted = levelsOf(filter);
  const levels = topic.split("/");
  if (topic.startsWith("$") && /^[+#]$/.test(wanted[0]!)) return false;
  const open = wanted.at(-1) === "#";
  if (open) wanted.pop();
  return (open ? levels.length >= wanted.length : levels.length === wanted.length) &&
    wanted.every((level, at) => level === "+" || level === levels[at]);
}

/** True for a filter whose publications a group of clients shares out. */
export function isShared(filter: string): boolean {
  return SHARE_PREFIX.test(filter);
}

/** True if some topic matches both filters. */
export function overlap(first: string, second: string): boolean {
  const a = levelsOf(first);
  const b = levelsOf(second);
  const isOpen = (level: string | undefined): boolean => level === undefined || level === "+" || level === "#";
  // The narrower of the two at each level gives such a topic, if there is one.
  const levels = Array.from(
    { length: Math.max(a.length, b.length) },
    (_, at) => isOpen(a[at]) ? b[at] ?? a[at] : a[at],
  );
  const topic = levels.map((level) => isOpen(level) ? "x" : level);
  const matchesBoth = (topic: string): boolean => matchesFilter(first, topic) && matchesFilter(second, topic);
  return matchesBoth(topic.join("/")) || matchesBoth(topic.slice(0, -1).join("/"));
}

/** The filters without those that add nothing to another one, for each of which a broker may send a further copy. */
export function withoutCovered(filters: readonly string[]): string[] {
  const distinct = [...new Set(filters)];
  return distinct.filter((filter) => !distinct.some((other) => other !== filter && covers(other, filter)));
}

function covers(wide: string, narrow: string): boolean {
  if (isShared(wide) || isShared(narrow)) return false;
  // Read as a topic, the narrow filter's `+` matches only a wildcard. Its `#` needs a `#` that is no deeper.
  if (!narrow.endsWith("#")) return matchesFilter(wide, narrow);
  return wide.endsWith("#") && levelsOf(wide).length <= levelsOf(narrow).length && matchesFilter(wide, narrow);
}

function levelsOf(filter: string): string[] {
  return filter.replace(SHARE_PREFIX, "").split("/");
}

/**
 * The topic that a template gives for one message. Undefined if the result is no topic, or if the message's own words
 * would make it one of the broker's `$` topics.
 */
export function fillTemplate(
  template: string,
  values: Readonly<Record<string, string | undefined>>,
): string | undefined {
  const topic = template.replace(PLACEHOLDER, (_whole, name: string) => values[name] || "\0");
  return isTopic(topic) && (template.startsWith("$") || !topic.startsWith("$")) ? topic : undefined;
}
