import type { IntegrationStore } from "../integrations/integration.ts";
import { SqliteIntegrations } from "../integrations/sqlite_integrations.ts";
import { SqliteIntegrationStates } from "../integrations/sqlite_states.ts";
import type { LocalStores } from "./local_stores.ts";

export interface IntegrationStores {
  readonly integrations: IntegrationStore;
  readonly states: SqliteIntegrationStates;
}

const opened = new WeakMap<LocalStores, IntegrationStores>();

/** One pair for each open store, so that the node's status reads the states that its connectors report. */
export function integrationStores(local: LocalStores): IntegrationStores {
  if (!opened.has(local)) {
    const { store, audit } = local;
    opened.set(local, {
      integrations: new SqliteIntegrations(store, audit),
      states: new SqliteIntegrationStates(store),
    });
  }
  return opened.get(local)!;
}
