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
