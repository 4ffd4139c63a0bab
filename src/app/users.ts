import { SqliteUsers } from "../users/sqlite_users.ts";
import type { Services } from "./services.ts";

/** The console's users. They are not among the services, so that only what manages users loads the password hashing. */
export function usersOf({ local: { store, audit } }: Services): SqliteUsers {
  return new SqliteUsers(store.db, audit);
}
