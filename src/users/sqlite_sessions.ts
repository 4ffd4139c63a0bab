// The login path: the only code that reads a password hash.
import type { AuditRecorder } from "../audit/audit_log.ts";
import { randomBytes, toBase64Url } from "../base/bytes/bytes.ts";
import { StowlineError } from "../base/errors.ts";
import type { Log } from "../base/log.ts";
import { isName } from "../base/text/names.ts";
import { Throttle } from "../base/time/throttle.ts";
import { sha256Hex } from "../crypto/hash.ts";
import type { Database } from "../store/database.ts";
import { sql, type Transaction } from "../store/sql.ts";
import { hashPassword, needsRehash, verifyPassword } from "./password.ts";
import { userSpelling } from "./sqlite_users.ts";
import { actorOfUser, type ConsoleSession, type ConsoleSessions, type UserRole } from "./user.ts";

/** How long a login lasts. */
export const SESSION_MS = 12 * 3_600_000;
const MAX_SESSIONS_PER_USER = 32;
const MAX_WAITING_LOGINS = 8;
/** For one name from one address, so that a stranger's few guesses do not lock its owner out. */
const GUESSES_PER_MINUTE = 5;

const selectHash = sql("SELECT password_hash FROM user_credentials JOIN users USING (name) WHERE name = ?", ["text"], {
  password_hash: "text",
});
const updateHash = sql("UPDATE user_credentials SET password_hash = ? WHERE name = ?", ["text", "text"]);
const updateLastLogin = sql("UPDATE users SET last_login_at = ? WHERE name = ?", ["int", "text"]);
const insertSession = sql("INSERT INTO user_sessions VALUES (?, ?, ?)", ["text", "text", "int"]);
const selectSession = sql(
  "SELECT name, role, expires_tick FROM user_sessions JOIN users USING (name) WHERE id_hash = ?",
  ["text"],
  { name: "text", role: "text", expires_tick: "int" },
);
const deleteSession = sql("DELETE FROM user_sessions WHERE id_hash = ?", ["text"]);
const deleteStale = sql(
  `DELETE FROM user_sessions WHERE expires_tick <= ?
     OR id_hash IN (SELECT id_hash FROM user_sessions WHERE name = ? ORDER BY expires_tick DESC LIMIT -1 OFFSET ?)`,
  ["int", "text", "int"],
);

/** The console's sessions in the node's own store, which keeps only a hash of each id. */
export class SqliteSessions implements ConsoleSessions {
  readonly #limits: readonly { throttle: Throttle; keyOf(name: string, address: string): string }[];
  #lastTurn: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  constructor(
    private readonly db: Database,
    private readonly audit: AuditRecorder,
    private readonly log: Log,
    failuresPerMinute: number,
  ) {
    this.#limits = [
      { throttle: new Throttle(db.clock, GUESSES_PER_MINUTE), keyOf: (name, address) => `${name} ${address}` },
      { throttle: new Throttle(db.clock, failuresPerMinute), keyOf: (name) => name },
      { throttle: new Throttle(db.clock, failuresPerMinute), keyOf: (_name, address) => address },
    ];
  }

  /** Logins take turns, since each hash needs 19 MiB and a share of the one thread. */
  async logIn(typedName: string, password: string, address: string): Promise<string> {
    const name = isName(typedName) ? userSpelling(this.db.reader, typedName) : "";
    this.#checkThrottle(name, address);
    if (this.#waiting >= MAX_WAITING_LOGINS) {
      throw new StowlineError("unavailable", "Too many people are logging in at once. Try again in a moment.");
    }
    this.#waiting++;
    const turn = this.#lastTurn.then(() => this.#attempt(name, password, address)).finally(() => this.#waiting--);
    this.#lastTurn = turn.catch(() => {});
    return await turn;
  }

  async resolve(id: string): Promise<ConsoleSession | undefined> {
    const row = this.db.reader.get(selectSession, sha256Hex(id));
    if (!row) return undefined;
    if (row.expires_tick > this.db.steady.now()) {
      return { user: { name: row.name, role: row.role as UserRole }, formToken: sha256Hex(`form ${id}`) };
    }
    await this.logOut(id);
    return undefined;
  }

  async logOut(id: string): Promise<void> {
    await this.db.write((tx) => tx.run(deleteSession, sha256Hex(id)));
  }

  async #attempt(name: string, password: string, address: string): Promise<string> {
    // Again, or guesses that were sent together would all be tried.
    this.#checkThrottle(name, address);
    const stored = this.db.reader.get(selectHash, name)?.password_hash;
    if (!await verifyPassword(password, stored) || !stored) this.#refuse(name, address);
    const rehashed = needsRehash(stored) ? await hashPassword(password) : undefined;
    return await this.db.write((tx) => {
      // The password may have been changed, or the user removed, while the hash was being worked out.
      if (tx.get(selectHash, name)?.password_hash !== stored) this.#refuse(name, address);
      if (rehashed) tx.run(updateHash, rehashed, name);
      return this.#open(tx, name, address);
    });
  }

  #open(tx: Transaction, name: string, address: string): string {
    const id = toBase64Url(randomBytes(32));
    const nowTick = this.db.steady.now();
    tx.run(deleteStale, nowTick, name, MAX_SESSIONS_PER_USER - 1);
    tx.run(insertSession, sha256Hex(id), name, nowTick + SESSION_MS);
    tx.run(updateLastLogin, this.db.clock.wallMs(), name);
    this.audit.record(tx, { actor: actorOfUser({ name }), action: "user.login", subject: name, after: { address } });
    return id;
  }

  #checkThrottle(name: string, address: string): void {
    const reached = this.#limits.find(({ throttle, keyOf }) => throttle.isBlocked(keyOf(name, address)));
    if (reached) throw new StowlineError("too_many_requests", "Too many failed logins. Wait a minute, and try again.");
  }

  #refuse(name: string, address: string): never {
    for (const { throttle, keyOf } of this.#limits) throttle.fail(keyOf(name, address));
    // Not the name: people type passwords there.
    this.log.warn("refused a console login", { address });
    throw new StowlineError("unauthorized", "The name or the password is wrong.");
  }
}
