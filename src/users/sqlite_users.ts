import type { AuditRecorder } from "../audit/audit_log.ts";
import { StoreError, StowlineError } from "../base/errors.ts";
import { checkName, composed, storedSpelling } from "../base/text/names.ts";
import { quote } from "../base/text/text.ts";
import { isoTime } from "../base/text/units.ts";
import type { Database } from "../store/database.ts";
import { type Reader, sql, type Transaction } from "../store/sql.ts";
import { checkPassword, hashPassword } from "./password.ts";
import type { User, UserRole } from "./user.ts";

const selectAll = sql("SELECT * FROM users ORDER BY name", [], {
  name: "text",
  role: "text",
  created_at: "int",
  last_login_at: "int?",
});
const selectRole = sql("SELECT role FROM users WHERE name = ?", ["text"], { role: "text" });
const insertUser = sql("INSERT INTO users VALUES (?, ?, ?, NULL)", ["text", "text", "int"]);
const deleteUser = sql("DELETE FROM users WHERE name = ?", ["text"]);
const replaceHash = sql("REPLACE INTO user_credentials VALUES (?, ?)", ["text", "text"]);
const deleteSessions = sql("DELETE FROM user_sessions WHERE name = ?", ["text"]);

/** A user as `user list` shows one. */
export interface UserRecord extends User {
  readonly created_at: string;
  readonly last_login_at: string | null;
}

/** The console's users. It writes password hashes and never reads one. */
export class SqliteUsers {
  constructor(private readonly db: Database, private readonly audit: AuditRecorder) {}

  list(): UserRecord[] {
    return this.db.reader.all(selectAll).map(({ name, role, created_at, last_login_at }) => ({
      name,
      role: role as UserRole,
      created_at: isoTime(created_at),
      last_login_at: last_login_at === null ? null : isoTime(last_login_at),
    }));
  }

  /** The user of this name. Fails with `not_found`. */
  get(typedName: string, reader: Reader = this.db.reader): User {
    const name = userSpelling(reader, typedName);
    const row = reader.get(selectRole, name);
    if (row) return { name, role: row.role as UserRole };
    throw new StoreError("not_found", `There is no user ${quote(name)}. See \`stowline user list\`.`);
  }

  /** Throws unless a new user could have this name. */
  checkFree(name: string, reader: Reader = this.db.reader): void {
    if (!reader.get(selectRole, checkName("user", userSpelling(reader, name)))) return;
    throw new StowlineError("conflict", `User ${name} exists. Change the password with \`stowline user passwd\`.`);
  }

  async add({ name: typedName, role }: User, password: string, actor: string): Promise<void> {
    const name = composed(typedName);
    const hash = await hashPassword(checkPassword(password));
    await this.db.write((tx) => {
      this.checkFree(name, tx);
      tx.run(insertUser, name, role, this.db.clock.wallMs());
      setHash(tx, name, hash);
      this.audit.record(tx, { actor, action: "user.add", subject: name, after: { role } });
    });
  }

  /** Replaces the password. That ends the user's sessions, as does `remove`. */
  async setPassword(name: string, password: string, actor: string): Promise<void> {
    const hash = await hashPassword(checkPassword(password));
    await this.db.write((tx) => {
      setHash(tx, this.get(name, tx).name, hash);
      this.audit.record(tx, { actor, action: "user.passwd", subject: name });
    });
  }

  remove(typedName: string, actor: string): Promise<void> {
    return this.db.write((tx) => {
      const { name, role } = this.get(typedName, tx);
      tx.run(deleteUser, name);
      this.audit.record(tx, { actor, action: "user.remove", subject: name, before: { role } });
    });
  }
}

/** The spelling under which a user's name is stored, however its accents were typed. */
export function userSpelling(reader: Reader, name: string): string {
  return storedSpelling(name, () => reader.all(selectAll).map((user) => user.name));
}

function setHash(tx: Transaction, name: string, hash: string): void {
  tx.run(replaceHash, name, hash);
  tx.run(deleteSessions, name);
}
