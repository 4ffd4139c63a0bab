// The set-up and the enrolment that the config file declares.
import { HUB } from "../base/message/delivery.ts";
import { hubNameOf } from "../config/cluster.ts";
import { isPushed } from "../config/declared.ts";
import { absolutePath } from "../config/load.ts";
import { configRefusal, type Mistake } from "../config/mistakes.ts";
import { findAmbiguousUnits } from "../config/parse.ts";
import type { Config } from "../config/schema.ts";
import type { Environment } from "../crypto/master_key.ts";
import { whyNeedsHub } from "../integrations/settings/needs_hub.ts";
import type { OwnPeerRecord } from "../peers/own_peer.ts";
import type { Reader } from "../store/sql.ts";
import { mergeAmongHubs } from "./among_hubs.ts";
import { applyPlan } from "./apply.ts";
import { findClashes, findUnreadableSecrets } from "./clashes.ts";
import { planEnrolment } from "./enrolment.ts";
import { type HubFile, hubFiles } from "./hub_files.ts";
import { planSetup, type SetupChange, type SetupPlan } from "./plan.ts";
import { readSetup } from "./read_setup.ts";
import type { DeclaredSetup } from "./setup.ts";
import { reviewOwnSinks } from "./sink_consumers.ts";
import { withStoredSpellings } from "./spellings.ts";
import { asSeenBy, readStoredSetup, type SetupStores, type StoredSetup } from "./stored_setup.ts";

/** Who the audit log says made a change that the config asked for. */
const ACTOR = "config";

/** What a config would do to a node. The plan holds only if there is no mistake. */
export interface ConfigReview {
  readonly plan: SetupPlan;
  readonly enrolment?: OwnPeerRecord;
  readonly changes: readonly SetupChange[];
  readonly mistakes: readonly Mistake[];
  /** What is worth mending, and stops nothing. */
  readonly warnings: readonly Mistake[];
  /** The files that secrets were read from. */
  readonly secretFiles: readonly string[];
  /** Set if hubs share the store, and it has to remember something new of this hub's file. */
  readonly remember?: { readonly hub: string; readonly file: HubFile | undefined };
}

export interface ReviewOptions {
  readonly environment: Environment;
  /** For a command, which may lack the node's environment: a secret that it cannot read is left to the node. */
  readonly skipsUnreadable?: boolean;
}

/** The set-up in a config. It adds the mistakes that show without a store. */
export function readConfigSetup(config: Config, environment: Environment, mistakes: Mistake[]): DeclaredSetup {
  const hub = hubNameOf(config);
  const setup = readSetup(config.tables, {
    origin: hub ? `${config.path} on hub ${hub}` : config.path,
    role: config.role,
    environment,
    absolutePath: (typed) => absolutePath(typed, config.path, environment),
    mistakes,
  });
  for (const integration of hub ? setup.integrations : []) {
    const problem = whyNeedsHub(integration);
    const advice = `For this hub, add hub = "${hub}" to its settings.`;
    if (problem) mistakes.push({ path: [...integration.path, "settings"], text: `${problem} ${advice}` });
  }
  return setup;
}

/** Reads what a config declares, and compares it with what the node has. It changes nothing. */
export function reviewConfig(
  config: Config,
  stored: StoredSetup,
  self: OwnPeerRecord,
  { environment, skipsUnreadable }: ReviewOptions,
): ConfigReview {
  const mistakes: Mistake[] = [];
  const warnings = findAmbiguousUnits(config.tables);
  const own = withStoredSpellings(readConfigSetup(config, environment, mistakes), stored);
  const hub = hubNameOf(config);
  const files = stored.hubFiles ?? new Map<string, HubFile>();
  const { setup, file } = hub ? mergeAmongHubs(own, stored, { hub, files }) : { setup: own, file: undefined };
  const remember = hub && JSON.stringify(file) !== JSON.stringify(files.get(hub)) ? { hub, file } : undefined;
  // Only this file's sinks, but with the channels that other hubs declare.
  const sinks = reviewOwnSinks({ ...setup, integrations: own.integrations }, stored);
  mistakes.push(...findClashes(setup, stored), ...sinks.mistakes);
  warnings.push(...sinks.warnings);
  if (!skipsUnreadable) {
    const { kept, lacking } = findUnreadableSecrets(own, stored);
    warnings.push(...kept);
    mistakes.push(...lacking);
  }
  const enrolment = planEnrolment(config, self, mistakes);
  // The file takes over a name from the hub's config, and leaves the rest of that alone.
  const plan = planSetup(setup, asSeenBy((entry) => !isPushed(entry), stored));
  const changes = [...plan.changes];
  if (enrolment) {
    changes.unshift({ kind: "enrolment", name: enrolment.id!, action: self.id ? "update" : "add", keys: [] });
  }
  const secretFiles = own.credentials.flatMap(({ source }) => source.file ?? []);
  return { plan, enrolment, changes, mistakes, warnings, secretFiles, remember };
}

/** Gives the node all that the config declares in one commit, or throws and changes nothing. It writes only if it must. */
export async function applyConfig(config: Config, stores: SetupStores, options: ReviewOptions): Promise<ConfigReview> {
  const { store: { db }, self } = stores;
  const review = (reader: Reader): ConfigReview => {
    const result = reviewConfig(config, readStoredSetup(stores, reader), self.read(reader), options);
    if (result.mistakes.length > 0) throw configRefusal(config, result.mistakes);
    return result;
  };
  const needsName = config.role === "hub" && !self.get().id;
  const first = db.snapshot(review);
  if (!first.plan.hasWork && !first.enrolment && !first.remember && !needsName) return first;
  return await db.write((tx) => {
    // Again, since a command may have come between.
    const result = review(tx);
    if (needsName) self.change(tx, "create", ACTOR, (record) => ({ ...record, id: HUB }));
    if (result.enrolment) self.change(tx, "join", ACTOR, (record) => ({ ...record, ...result.enrolment }));
    if (result.plan.hasWork) applyPlan(tx, stores, result.plan, ACTOR);
    const { hub, file } = result.remember ?? {};
    if (hub && file) hubFiles(stores.store).put(tx, hub, file);
    else if (hub) hubFiles(stores.store).delete(tx, hub);
    return result;
  });
}
