import { storedSpelling } from "../base/text/names.ts";
import type { DeclaredSetup } from "./setup.ts";
import type { StoredSetup } from "./stored_setup.ts";

/** The set-up with each name as the store spells it, since an accent can be typed in two ways. */
export function withStoredSpellings(setup: DeclaredSetup, stored: StoredSetup): DeclaredSetup {
  return {
    credentials: respell(setup.credentials, stored.credentials),
    channels: respell(setup.channels, stored.channels),
    integrations: respell(setup.integrations, stored.integrations),
  };
}

function respell<T extends { name: string }>(declared: readonly T[], existing: readonly { name: string }[]): T[] {
  return declared.map((each) => ({ ...each, name: storedSpelling(each.name, () => existing.map(({ name }) => name)) }));
}
