import type { AuditRecorder } from "../audit/audit_log.ts";
import { randomBytes, toBase64Url } from "../base/bytes/bytes.ts";
import { StoreError, StowlineError } from "../base/errors.ts";
import { quote } from "../base/text/text.ts";
import { DAY_MS } from "../base/text/units.ts";
import type { Database } from "../store/database.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../store/sql.ts";
import { describeFleetToken, type FleetToken, fleetTokenState } from "./fleet_token.ts";
import { hashToken, normalizeGroups } from "./peer.ts";

const MAX_KEPT = 1000;
const MAX_LIFE_DAYS = 3650;

const ROWS = "SELECT token_id, group_names, max_uses, uses, created_at, expires_at, revoked_at FROM fleet_tokens";
const ROW = {
  token_id: "text",
  group_names: "text",
  max_uses: "int",
  uses: "int",
  created_at: "int",
  expires_at: "int",
  revoked_at: "int?",
} as const;
const selectAll = sql(`${ROWS} ORDER BY created_at, token_id`, [], ROW);
const selectById = sql(`${ROWS} WHERE token_id = ?`, ["text"], ROW);
const selectByHash = sql(`${ROWS} WHERE token_hash = ?`, ["text"], ROW);
const insertToken = sql(
  "INSERT INTO fleet_tokens VALUES (?, ?, ?, ?, 0, ?, ?, NULL)",
  ["text", "text", "text", "int", "int", "int"],
);
const markRevoked = sql("UPDATE fleet_tokens SET revoked_at = ? WHERE token_id = ?", ["int", "text"]);
const countUse = sql("UPDATE fleet_tokens SET uses = uses + 1 WHERE token_id = ?", ["text"]);
const deleteToken = sql("DELETE FROM fleet_tokens WHERE token_id = ?", ["text"]);

/** What a new fleet token allows. */
export interface FleetTokenTerms {
  readonly groups: readonly string[];
  readonly maxUses: number;
  readonly lifeMs: number;
}

/** A hub's fleet tokens. It keeps only a hash of each secret, and audits each change. */
export class FleetTokens {
  constructor(private readonly db: Database, private readonly audit: AuditRecorder) {}

  /** Makes a token. Its secret is given only here. */
  async create({ maxUses, lifeMs, ...terms }: FleetTokenTerms, actor: string): Promise<[FleetToken, secret: string]> {
    const groups = normalizeGroups(terms.groups);
    if (lifeMs > MAX_LIFE_DAYS * DAY_MS) {
      throw new StowlineError("invalid_request", `A fleet token lasts at most ${MAX_LIFE_DAYS}d.`);
    }
    const secret = `stf_${toBase64Url(randomBytes(32))}`;
    const id = randomBytes(6).toHex();
    const createdAt = this.db.clock.wallMs();
    const token = { id, groups, maxUses, uses: 0, createdAt, expiresAt: createdAt + lifeMs, revokedAt: null };
    await this.db.write((tx) => {
      makeRoom(tx, createdAt);
      tx.run(insertToken, id, hashToken(secret), groups.join(), maxUses, createdAt, token.expiresAt);
      const after = describeFleetToken(token, createdAt);
      this.audit.record(tx, { actor, action: "fleet.token_add", subject: id, after });
    });
    return [token, secret];
  }

  /** All of them, the oldest first. */
  list(): FleetToken[] {
    return this.db.reader.all(selectAll).map(toFleetToken);
  }

  /** Ends a token. The sites that it has enrolled keep their own credentials. */
  revoke(id: string, actor: string): Promise<FleetToken> {
    return this.db.write((tx) => {
      const before = toFleetToken(tx.get(selectById, id) ?? noSuchToken(id));
      if (before.revokedAt !== null) return before;
      const revokedAt = this.db.clock.wallMs();
      tx.run(markRevoked, revokedAt, id);
      this.audit.record(tx, {
        actor,
        action: "fleet.token_revoke",
        subject: id,
        before: describeFleetToken(before, revokedAt),
      });
      return { ...before, revokedAt };
    });
  }

  /** The token with this secret, in whatever state. */
  withSecret(secret: string, reader: Reader = this.db.reader): FleetToken | undefined {
    const row = reader.get(selectByHash, hashToken(secret));
    return row && toFleetToken(row);
  }

  /** Uses up one of a token's places. */
  use(tx: Transaction, { id }: FleetToken): void {
    tx.run(countUse, id);
  }
}

/** Forgets the oldest token that has ended, if the table is full. */
function makeRoom(tx: Transaction, nowMs: number): void {
  const all = tx.all(selectAll).map(toFleetToken);
  if (all.length < MAX_KEPT) return;
  const ended = all.find((token) => fleetTokenState(token, nowMs) !== "active");
  if (!ended) throw new StowlineError("conflict", `This hub has ${MAX_KEPT} active fleet tokens. Revoke one first.`);
  tx.run(deleteToken, ended.id);
}

function noSuchToken(id: string): never {
  // Not quoted if it may be the secret.
  const named = id.length <= 24 ? ` ${quote(id)}` : " with that id";
  throw new StoreError("not_found", `There is no fleet token${named}. See \`stowline fleet token list\`.`);
}

function toFleetToken(row: RowOf<typeof selectAll>): FleetToken {
  return {
    id: row.token_id,
    groups: row.group_names ? row.group_names.split(",") : [],
    maxUses: row.max_uses,
    uses: row.uses,
    createdAt: row.created_at,
    expiresAt: row.expires_at,
    revokedAt: row.revoked_at,
  };
}
