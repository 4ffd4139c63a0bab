import { StowlineError } from "../base/errors.ts";

/** A channel, an integration or a credential that a config may have declared. */
export interface Declarable {
  /** The file that declares it. It is absent from what a command added. */
  readonly declared_in?: string;
}

/** Where an entry of a config from the hub is said to be declared. No file has this path, since those are absolute. */
export const PUSHED_ORIGIN = "the hub's config";

/** Whether it comes from the hub, and so is under the site's limits. */
export function isPushed(thing: Declarable): boolean {
  return thing.declared_in === PUSHED_ORIGIN;
}

/** Throws if a config declares the thing, since only an edit there may change it. `what` is such as "Channel lab". */
export function checkUndeclared(what: string, thing: Declarable | undefined): void {
  if (!thing?.declared_in) return;
  throw new StowlineError("conflict", `${what} is declared in ${thing.declared_in}. Change it there.`);
}
