import type { Transaction } from "../store/sql.ts";
import { deleteCredential, writeCredential } from "../vault/sqlite_credentials.ts";
import { encryptCredential } from "../vault/vault.ts";
import type { SetupPlan } from "./plan.ts";
import type { SetupStores } from "./stored_setup.ts";

/** Carries out a plan that was made in this transaction, and audits each change. It touches no message. */
export function applyPlan(tx: Transaction, stores: SetupStores, plan: SetupPlan, actor: string): void {
  const { store: { keys }, audit, channels, integrations, declaredCredentials } = stores;
  for (const name of plan.credentials.remove) {
    declaredCredentials.set(tx, name, undefined);
    deleteCredential(tx, name);
  }
  for (const { name, source, secret } of plan.credentials.put) {
    declaredCredentials.set(tx, name, source);
    if (secret instanceof Uint8Array) writeCredential(tx, encryptCredential(keys, name, secret));
  }

  const declared = plan.channels.put.map(({ name, policy, declared_in }) => ({ name, ...policy, declared_in }));
  channels.declare(tx, declared, plan.order);

  for (const name of plan.integrations.remove) integrations.declare(tx, name, undefined);
  for (const { name, type, enabled, settings, declared_in } of plan.integrations.put) {
    integrations.declare(tx, name, { name, type, enabled, settings, declared_in });
  }

  for (const { kind, name, action, keys: changed } of plan.changes) {
    audit.record(tx, { actor, action: auditAction(kind, action), subject: name, after: { changed } });
  }
}

/** The action that the same change has when a command makes it. */
function auditAction(kind: string, action: string): string {
  if (kind !== "credential") return `${kind}.${action}`;
  return action === "remove" ? "credential.delete" : "credential.put";
}
