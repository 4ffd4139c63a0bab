import * as v from "valibot";
import { Settings } from "../kv/settings.ts";
import type { Database } from "../store/database.ts";
import type { Store } from "../store/open.ts";
import type { Problem } from "./problem.ts";

const KEY = "raised";

const Name = v.optional(v.string());
const Stored = v.array(v.object({
  kind: v.string(),
  severity: v.picklist(["fault", "notice"]),
  about: v.object({ box: v.optional(v.picklist(["outbox", "inbox"])), peer: Name, channel: Name, integration: Name }),
  cause: v.string(),
  next_step: v.string(),
}));

/**
 * Problems that only the running node can notice, each under a key by which its owner takes it back.
 * The node stores a copy for the commands beside it.
 */
export class RaisedProblems {
  readonly #db: Database;
  readonly #key: string;
  readonly #settings: Settings<Problem[]>;
  readonly #byKey = new Map<string, Problem>();
  #isSharing = false;
  #sharedJson: string | undefined;

  constructor({ db, keys }: Store) {
    this.#db = db;
    this.#key = db.membership ? `${KEY}/${db.membership.hub}` : KEY;
    this.#settings = new Settings(keys.cipher, [{ name: "problems-v1", parse: (json) => v.parse(Stored, json) }]);
  }

  /** Replaces what was raised under that key. */
  raise(key: string, problem: Problem): void {
    this.#byKey.set(key, problem);
    if (this.#isSharing) void this.share();
  }

  clear(key: string): void {
    if (this.#byKey.delete(key) && this.#isSharing) void this.share();
  }

  /** This process's own, and in a command also those of the node that runs beside it. */
  all(isNodeRunning: boolean): Problem[] {
    const own = [...this.#byKey.values()];
    return this.#isSharing || !isNodeRunning ? own : [...own, ...this.#stored() ?? []];
  }

  /** For the running node: stores the problems if they have changed, and from now on at each change. */
  async share(): Promise<void> {
    if (!this.#isSharing) this.#sharedJson = JSON.stringify(this.#stored());
    this.#isSharing = true;
    const problems = [...this.#byKey.values()];
    const json = JSON.stringify(problems);
    if (json === this.#sharedJson) return;
    this.#sharedJson = json;
    try {
      await this.#db.write((tx) => this.#settings.put(tx, this.#key, problems));
    } catch {
      // A full or damaged store is a problem of its own. The next call tries again.
      this.#sharedJson = undefined;
    }
  }

  /** Undefined if the copy is damaged, which must not keep a node from starting. */
  #stored(): Problem[] | undefined {
    try {
      return this.#settings.get(this.#db.reader, this.#key) ?? [];
    } catch {
      return undefined;
    }
  }
}
