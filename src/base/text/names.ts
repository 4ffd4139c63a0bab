import { StowlineError } from "../errors.ts";
import { quote } from "./text.ts";

// Letters of any script, but nothing that means something in a path, a list, a log line or a terminal.
const NAME = /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.@-]{0,127}$/u;

// Every message names its channel, and mostly the same one.
let latestName = "_";

/** The one rule for the names of peers, channels, namespaces, providers, users and integrations. */
export function isName(name: string): boolean {
  if (name !== latestName && !NAME.test(name)) return false;
  latestName = name;
  return true;
}

/** Returns the name if it is valid, and else throws with the rule. `kind` is what it names, such as "peer". */
export function checkName(kind: string, name: string): string {
  if (isName(name)) return name;
  throw new StowlineError(
    "invalid_request",
    `${quote(name)} cannot be the name of a ${kind}. Use up to 128 letters, digits and _ . @ -, ` +
      "and start with a letter or a digit.",
  );
}

/** Whether a name passes a filter, which lets all pass if it is absent. */
export function matchesName(name: string, wanted: string | undefined): boolean {
  return wanted === undefined || isSameName(name, wanted);
}

/** The spelling that a new name is stored in. `é` can be one character or two, and this form has one. */
export function composed(name: string): string {
  return isAscii(name) ? name : name.normalize("NFC");
}

/** Whether two names are the same, however their accents were typed. */
export function isSameName(a: string, b: string): boolean {
  return a === b || composed(a) === composed(b);
}

/** Whether the list has this name, however its accents were typed. */
export function includesName(names: readonly string[], name: string): boolean {
  return names.some((other) => isSameName(other, name));
}

/** The ways in which these names may be stored, for a query that compares bytes. */
export function allSpellings(names: readonly string[]): string[] {
  return [...new Set(names.flatMap((name) => isAscii(name) ? name : [name, composed(name), name.normalize("NFD")]))];
}

/**
 * The spelling under which a name is stored, or else the one for a new name. Seals and keys depend on a name's bytes,
 * so one that is stored decomposed stays so. Where both spellings are stored, each names its own.
 */
export function storedSpelling(name: string, storedNames: () => Iterable<string>): string {
  if (isAscii(name)) return name;
  const wanted = composed(name);
  const same = [...storedNames()].filter((stored) => composed(stored) === wanted);
  return same.includes(name) ? name : same[0] ?? wanted;
}

function isAscii(name: string): boolean {
  return !/[^ -~]/.test(name);
}
