import type { LocalStores } from "../../app/local_stores.ts";
import { StowlineError } from "../../base/errors.ts";
import { quote } from "../../base/text/text.ts";
import { HubPins } from "../../peers/hub_pins.ts";
import { mergeAmongHubs } from "../../setup/among_hubs.ts";
import { applyPlan } from "../../setup/apply.ts";
import { findClashes } from "../../setup/clashes.ts";
import { hubFiles } from "../../setup/hub_files.ts";
import { planSetup, type SetupChange } from "../../setup/plan.ts";
import { readStoredSetup } from "../../setup/stored_setup.ts";

const NOTHING = { credentials: [], channels: [], integrations: [] };

/** Withdraws a retired hub's pin, and removes what only its config declared. Returns those changes. */
export function forgetHub(stores: LocalStores, hub: string, actor: string): Promise<readonly SetupChange[]> {
  const { store, audit } = stores;
  const files = hubFiles(store);
  return store.db.write((tx) => {
    if (store.db.membership!.runningHubs(tx).includes(hub)) {
      throw new StowlineError("conflict", `Hub ${hub} is running. Stop it first.`);
    }
    const stored = readStoredSetup(stores, tx);
    const { setup } = mergeAmongHubs(NOTHING, stored, { hub, files: files.all(tx) });
    const wasKnown = [files.delete(tx, hub), new HubPins(store).forget(tx, hub)].includes(true);
    if (!wasKnown) {
      throw new StowlineError("not_found", `There is no hub ${quote(hub)}. See \`stowline cluster status\`.`);
    }
    const [clash] = findClashes(setup, stored);
    if (clash) throw new StowlineError("conflict", `The cluster still needs hub ${hub}'s config: ${clash.text}`);
    const plan = planSetup(setup, stored);
    if (plan.hasWork) applyPlan(tx, stores, plan, actor);
    audit.record(tx, { actor, action: "cluster.forget", subject: hub });
    return plan.changes;
  });
}
