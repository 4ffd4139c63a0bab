import { utf8 } from "../../base/bytes/bytes.ts";

const MAX_TOPIC_BYTES = 65_535;
const PLACEHOLDER = /\{(topic|from|channel|type)\}/g;
// Brokers hang up on these.
const FORBIDDEN = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u;

function isText(topic: string): boolean {
  return topic !== "" && !FORBIDDEN.test(topic) && utf8(topic).length <= MAX_TOPIC_BYTES;
}

/** True for a topic that a client may publish to. */
export function isTopic(topic: string): boolean {
  return isText(topic) && !/[+#]/.test(topic);
}

/** True for a topic filter: `+` stands for one level, and a final `#` for the rest. */
export function isFilter(filter: string): boolean {
  const isLevel = (level: string, at: number, levels: string[]): boolean =>
    level === "+" || (level === "#" && at === levels.length - 1) || !/[+#]/.test(level);
  return isText(filter) && filter.split("/").every(isLevel);
}

/** True for a sink's `topic` setting: a topic whose only braces are known placeholders. */
export function isTemplate(template: string): boolean {
  return isTopic(template) && !/[{}]/.test(template.replace(PLACEHOLDER, ""));
}

/** True if a subscription to the filter gets what is published to the topic. */
export function matchesFilter(filter: string, topic: string): boolean {
  const wanted = filter.replace(/^\$share\/[^/]+\/|^\$queue\//, "").split("/");
  const levels = topic.split("/");
  if (topic.startsWith("$") && /^[+#]$/.test(wanted[0]!)) return false;
  const open = wanted.at(-1) === "#";
  if (open) wanted.pop();
  return (open ? levels.length >= wanted.length : levels.length === wanted.length) &&
    wanted.every((level, at) => level === "+" || level === levels[at]);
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
