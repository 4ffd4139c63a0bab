import type { AuditEntry } from "../../audit/audit_log.ts";
import type { Command, Group } from "../command.ts";
import { remark, table } from "../output.ts";

const DEFAULT_LIMIT = 50;

const list: Command = {
  summary: "List who did what, the newest first",
  options: {
    limit: { value: "N", help: `At most this many (default: ${DEFAULT_LIMIT})` },
    before: { value: "ID", help: "Only entries older than this one" },
  },
  example: "stowline audit list --limit 20",
  async run(cli) {
    const range = { limit: cli.integer("limit", 1) ?? DEFAULT_LIMIT, beforeId: cli.integer("before", 1) };
    await using services = await cli.services();
    const entries = await services.audit.list(range);
    const rows = entries.map((e) => [e.id, e.time, e.actor, e.action, e.subject, changeOf(e)]);
    const heading = ["ID", "TIME", "WHO", "WHAT", "SUBJECT", "CHANGE"];
    cli.print({ entries }, rows.length > 0 ? table([heading, ...rows]) : "No entries.");
    const oldest = entries.at(-1)?.id ?? 1;
    if (oldest > 1 && entries.length === range.limit && !cli.json) remark(`For older entries, add --before ${oldest}.`);
  },
};

const verify: Command = {
  summary: "Verify that no entry was altered or removed",
  example: "stowline audit verify",
  async run(cli) {
    await using services = await cli.services();
    const { entries, after_id = 0, problem = null } = await services.audit.verify();
    const since = after_id > 0 ? ` from entry ${after_id + 1} on` : "";
    const result = { ok: !problem, entries, problem, ...after_id > 0 && { first_id: after_id + 1 } };
    cli.print(result, problem ?? `The audit log is intact${since}. Entries: ${entries}.`);
    return problem ? 1 : 0;
  },
};

export const command: Group = { summary: "Read and verify the audit log", commands: { list, verify } };

/** Of two objects, only the fields that differ. */
function changeOf({ before, after }: AuditEntry): string {
  const arrow = (...values: unknown[]): string => values.map((value) => JSON.stringify(value)).join(" -> ");
  if (!isRecord(before) || !isRecord(after)) return arrow(...[before, after].filter((value) => value !== null));
  return Object.keys(after).filter((key) => arrow(before[key]) !== arrow(after[key]))
    .map((key) => `${key}: ${key in before ? arrow(before[key], after[key]) : arrow(after[key])}`).join(", ");
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
