import { isoTime } from "../base/text/units.ts";

/** A token by which many sites enrol, without its secret. */
export interface FleetToken {
  /** Its public name. */
  readonly id: string;
  /** The groups that each site is put in. */
  readonly groups: readonly string[];
  readonly maxUses: number;
  readonly uses: number;
  readonly createdAt: number;
  readonly expiresAt: number;
  readonly revokedAt: number | null;
}

/** Only an `active` token enrols a new site. */
export type FleetTokenState = "active" | "revoked" | "expired" | "used_up";

/** A fleet token as it is shown and audited. */
export interface FleetTokenJson {
  readonly id: string;
  readonly state: FleetTokenState;
  readonly groups: readonly string[];
  readonly uses: number;
  readonly max_uses: number;
  readonly created_at: string;
  readonly expires_at: string;
}

/** The token's state at this time by the calendar. */
export function fleetTokenState(token: FleetToken, nowMs: number): FleetTokenState {
  if (token.revokedAt !== null) return "revoked";
  if (token.uses >= token.maxUses) return "used_up";
  return nowMs >= token.expiresAt ? "expired" : "active";
}

/** The token as it is shown and audited. */
export function describeFleetToken(token: FleetToken, nowMs: number): FleetTokenJson {
  const { id, groups, uses, maxUses: max_uses } = token;
  const times = { created_at: isoTime(token.createdAt), expires_at: isoTime(token.expiresAt) };
  return { id, state: fleetTokenState(token, nowMs), groups, uses, max_uses, ...times };
}
