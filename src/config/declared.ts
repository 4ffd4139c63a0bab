import { StowlineError } from "../base/errors.ts";

/** A channel, an integration or a credential that a config may have declared. */
export interface Declarable {
  /** The file that declares it. It is absent from what a command added. */
  readonly declared_in?: string;
}

/** Throws if a config declares the thing, since only an edit there may change it. `what` is such as "Channel lab". */
export function checkUndeclared(what: string, thing: Declarable | undefined): void {
  if (!thing?.declared_in) return;
  throw new StowlineError("conflict", `${what} is declared in ${thing.declared_in}. Change it there.`);
}
