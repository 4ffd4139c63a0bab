// Whom a restore lets in again: the peers, users and credentials of the backup that were removed or changed since.
import { hasTable } from "../store/migrations.ts";
import { openToInspect } from "../store/open.ts";
import type { StorePaths } from "../store/paths.ts";
import { type Reader, sql } from "../store/sql.ts";
import { statIfPresent } from "../base/files/io.ts";

const COLUMNS = { name: "text", enabled: "int", secret: "text?", rights: "text?" } as const;
const selectPeers = sql(
  `SELECT peer_id AS name, enabled, scopes || '/' || resources AS rights, coalesce(auth_token_hash, '') || coalesce(
     (SELECT group_concat(fingerprint ORDER BY fingerprint) FROM peer_fingerprints f WHERE f.peer_id = p.peer_id), ''
   ) AS secret FROM peers p ORDER BY 1`,
  [],
  COLUMNS,
);
// Only the login path reads a password's hash, so a changed password cannot be told.
const selectUsers = sql("SELECT name, 1 AS enabled, role AS rights, NULL AS secret FROM users ORDER BY 1", [], COLUMNS);
// A rotation seals a credential anew, so across one only its absence can be told.
const selectCredentials = sql(
  `SELECT provider AS name, 1 AS enabled, '' AS rights, iif(key_version = ?, hex(iv), NULL) AS secret
   FROM credentials ORDER BY 1`,
  ["int"],
  COLUMNS,
);
const selectFleetTokens = sql(
  `SELECT token_id AS name, CASE WHEN revoked_at IS NULL THEN 1 ELSE 0 END AS enabled, '' AS rights, NULL AS secret
   FROM fleet_tokens ORDER BY 1`,
  [],
  COLUMNS,
);
const selectKeyVersion = sql("SELECT version FROM keyring", [], { version: "int" });

interface Grant {
  readonly name: string;
  readonly enabled: number;
  readonly secret: string | null;
  readonly rights: string | null;
}

/** One peer, user, credential or fleet token that works again as it did when the backup was made. */
export interface Readmitted {
  readonly kind: "peer" | "user" | "credential" | "fleet token";
  readonly name: string;
  /** What happened to it after the backup. `unknown` if the present store is missing or cannot be read. */
  readonly since: "removed" | "disabled" | "secret_changed" | "rights_changed" | "unknown";
}

/** Compares an unpacked backup with the store that it is to replace. */
export function findReadmitted(backup: StorePaths, present: StorePaths): Readmitted[] {
  using restored = openToInspect(backup);
  const { version } = restored.get(selectKeyVersion)!;
  const readers: [Readmitted["kind"], (reader: Reader) => Grant[]][] = [
    ["peer", (reader) => reader.all(selectPeers)],
    ["user", (reader) => hasTable(reader, "users") ? reader.all(selectUsers) : []],
    ["credential", (reader) => reader.all(selectCredentials, version)],
    ["fleet token", (reader) => hasTable(reader, "fleet_tokens") ? reader.all(selectFleetTokens) : []],
  ];
  return readers.flatMap(([kind, read]) => {
    const current = readIfPossible(present, read);
    return read(restored).filter(({ enabled }) => enabled).flatMap((grant) => {
      const since = current ? changeOf(grant, current.get(grant.name)) : "unknown";
      return since ? [{ kind, name: grant.name, since }] : [];
    });
  });
}

function changeOf(then: Grant, now: Grant | undefined): Readmitted["since"] | undefined {
  if (!now) return "removed";
  if (!now.enabled) return "disabled";
  if (now.secret !== null && now.secret !== then.secret) return "secret_changed";
  return now.rights === then.rights ? undefined : "rights_changed";
}

function readIfPossible(paths: StorePaths, read: (reader: Reader) => Grant[]): Map<string, Grant> | undefined {
  if (!statIfPresent(paths.database)?.size) return undefined;
  try {
    using reader = openToInspect(paths);
    return new Map(read(reader).map((grant) => [grant.name, grant]));
  } catch {
    return undefined;
  }
}
