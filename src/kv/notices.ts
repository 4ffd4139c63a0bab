import { messageOf, StowlineError } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { composed } from "../base/text/names.ts";
import type { Cancel } from "../base/time/clock.ts";
import type { Database } from "../store/database.ts";
import { sql, type Transaction } from "../store/sql.ts";

/** How many topics the store remembers: those that were notified last. */
export const MAX_TOPICS = 1000;
const TOPIC = /^\P{Cc}{1,256}$/u;

// Programs' topics share the `topics` table with the node's, behind a `~`. Each holds the version that the node's
// topic `notices` had when it was last notified.
const PROGRAM_TOPICS = "FROM topics WHERE name >= '~'";
const countNotice = sql(
  "INSERT INTO topics VALUES ('notices', 1) ON CONFLICT DO UPDATE SET version = topics.version + 1",
  [],
);
const selectLatest = sql("SELECT version FROM topics WHERE name = 'notices'", [], { version: "int" });
const updateTopic = sql("UPDATE topics SET version = ? WHERE name = '~' || ?", ["int", "text"]);
const insertTopic = sql("INSERT INTO topics (version, name) VALUES (?, '~' || ?)", ["int", "text"]);
const forgetOldTopics = sql(
  `DELETE ${PROGRAM_TOPICS}
   AND version <= (SELECT version ${PROGRAM_TOPICS} ORDER BY version DESC LIMIT 1 OFFSET ${MAX_TOPICS})`,
  [],
);
const selectSince = sql(`SELECT substr(name, 2) AS topic, version ${PROGRAM_TOPICS} AND version > ?`, ["int"], {
  topic: "text",
  version: "int",
});

interface TopicListener {
  readonly topic: string;
  readonly listener: (topic: string) => unknown;
  /** Notices up to this version were committed before it began to listen. */
  readonly since: number;
}

/** Notifies a topic. Its listeners, in any process, hear of it only if the transaction commits. */
export function notify(tx: Transaction, topic: string): void {
  const name = checkTopic(topic);
  tx.run(countNotice);
  const { version } = tx.get(selectLatest)!;
  if (tx.run(updateTopic, version, name) > 0) return;
  tx.run(insertTopic, version, name);
  tx.run(forgetOldTopics);
}

/** One process's listeners to programs' topics. Notices that come close together may wake a listener once. */
export class TopicListeners implements Disposable {
  readonly #listeners = new Set<TopicListener>();
  readonly #stopWatching: Cancel;
  #seen = 0;

  constructor(private readonly db: Database, private readonly log: Log) {
    this.#stopWatching = db.watcher.listen("notices", () => this.#wakeNotified());
  }

  /** Calls the listener after each later commit that notifies the topic. */
  listen(topic: string, listener: (topic: string) => unknown): Cancel {
    const entry = { topic: checkTopic(topic), listener, since: this.db.reader.get(selectLatest)?.version ?? 0 };
    if (this.#listeners.size === 0) this.#seen = entry.since;
    this.#listeners.add(entry);
    return () => {
      this.#listeners.delete(entry);
    };
  }

  [Symbol.dispose](): void {
    this.#stopWatching();
    this.#listeners.clear();
  }

  #wakeNotified(): void {
    if (this.#listeners.size === 0) return;
    const rows = this.db.reader.all(selectSince, this.#seen);
    const versions = new Map(rows.map(({ topic, version }) => [topic, version]));
    this.#seen = Math.max(this.#seen, ...versions.values());
    // So many topics may have pushed another out. A needless call does less harm than a lost one.
    const unlisted = rows.length >= MAX_TOPICS ? this.#seen : 0;
    for (const entry of this.#listeners) {
      if ((versions.get(entry.topic) ?? unlisted) > entry.since) this.#call(entry);
    }
  }

  // Not at once, so that a program's code never runs inside the node's own.
  #call(entry: TopicListener): void {
    Promise.resolve()
      .then(() => this.#listeners.has(entry) && entry.listener(entry.topic))
      .catch((error) => this.log.error("a program's listener failed", { topic: entry.topic, error: messageOf(error) }));
  }
}

function checkTopic(topic: string): string {
  if (typeof topic === "string" && TOPIC.test(topic.toWellFormed())) return composed(topic.toWellFormed());
  throw new StowlineError("invalid_request", "A topic is one line of 1 to 256 characters, such as orders.");
}
