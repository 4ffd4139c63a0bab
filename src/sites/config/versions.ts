import * as v from "valibot";
import type { AuditRecorder } from "../../audit/audit_log.ts";
import { utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { composed } from "../../base/text/names.ts";
import { sha256Hex } from "../../crypto/hash.ts";
import { Settings } from "../../kv/settings.ts";
import type { Store } from "../../store/open.ts";
import type { Reader, Transaction } from "../../store/sql.ts";

/** How many versions a hub keeps for each group and each site. */
export const KEPT_VERSIONS = 20;
const MAX_TARGETS = 10_000;

const VERSION = v.object({
  version: v.number(),
  /** Of the text. It is empty for a version that sets nothing. */
  digest: v.string(),
  /** How much room the text takes in an offer. */
  bytes: v.number(),
  actor: v.string(),
  appliedAt: v.number(),
});
const HISTORY = v.object({
  kind: v.picklist(["group", "site"]),
  name: v.string(),
  /** The newest first. */
  versions: v.array(VERSION),
});

export type ConfigVersion = v.InferOutput<typeof VERSION>;
export type ConfigHistory = v.InferOutput<typeof HISTORY>;
/** A group or a site, to which a file is applied. */
export type ConfigTarget = Pick<ConfigHistory, "kind" | "name">;

/** The files that were applied on a hub, sealed. The newest of each target is the desired state. */
export class ConfigVersions {
  readonly #histories: Settings<ConfigHistory>;
  readonly #texts: Settings<string>;

  constructor(private readonly store: Store, private readonly audit: AuditRecorder) {
    const { cipher } = store.keys;
    this.#histories = new Settings(cipher, [{ name: "fleet-configs-v1", parse: (json) => v.parse(HISTORY, json) }]);
    this.#texts = new Settings(cipher, [{ name: "fleet-config-texts-v1", parse: (json) => v.parse(v.string(), json) }]);
  }

  /** By `targetKey`. */
  all(reader: Reader): Map<string, ConfigHistory> {
    return this.#histories.all(reader);
  }

  history(reader: Reader, target: ConfigTarget): ConfigHistory | undefined {
    return this.#histories.get(reader, targetKey(target));
  }

  /** A version's file. Fails with `not_found`. */
  text(reader: Reader, target: ConfigTarget, version: number): string {
    const text = this.#texts.get(reader, textKey(target, version));
    if (text !== undefined) return text;
    const problem = `The ${target.kind} ${target.name} has no version ${version}.`;
    throw new StowlineError("not_found", `${problem} See \`stowline fleet config list\`.`);
  }

  /** Makes the text the newest version, unless it is that already, and audits it as `fleet.<verb>`. */
  save(tx: Transaction, target: ConfigTarget, text: string, verb: string, actor: string): number {
    const versions = this.history(tx, target)?.versions ?? this.#makeRoom(tx);
    const [before] = versions;
    const digest = text && sha256Hex(text);
    const version = before?.digest === digest ? before.version : (before?.version ?? 0) + 1;
    if (version !== before?.version) {
      const bytes = utf8(JSON.stringify(text)).length;
      const newest = { version, digest, bytes, actor, appliedAt: Math.round(this.store.db.clock.wallMs()) };
      this.#texts.put(tx, textKey(target, version), text);
      this.#forgetTexts(tx, target, versions.slice(KEPT_VERSIONS - 1));
      this.#histories.put(tx, targetKey(target), {
        ...target,
        versions: [newest, ...versions].slice(0, KEPT_VERSIONS),
      });
    }
    const subject = `${target.kind} ${target.name}`;
    this.audit.record(tx, { actor, action: `fleet.${verb}`, subject, before: before?.version, after: version });
    return version;
  }

  /** For a new target. At the bound, one whose config was cleared is forgotten. */
  #makeRoom(tx: Transaction): ConfigVersion[] {
    const histories = [...this.all(tx).values()];
    if (histories.length < MAX_TARGETS) return [];
    const cleared = histories.find(({ versions }) => !versions[0]!.digest);
    if (!cleared) {
      const advice = "Apply it to a group, or run `stowline fleet config clear` for a site that is gone.";
      throw new StowlineError("conflict", `A hub keeps configs for ${MAX_TARGETS} groups and sites. ${advice}`);
    }
    this.#forgetTexts(tx, cleared, cleared.versions);
    this.#histories.delete(tx, targetKey(cleared));
    return [];
  }

  #forgetTexts(tx: Transaction, target: ConfigTarget, versions: readonly ConfigVersion[]): void {
    for (const { version } of versions) this.#texts.delete(tx, textKey(target, version));
  }
}

/** The same for every spelling of a target's name. */
export function targetKey({ kind, name }: ConfigTarget): string {
  return `${kind}/${composed(name)}`;
}

function textKey(target: ConfigTarget, version: number): string {
  return `${targetKey(target)}/${version}`;
}
