import { html } from "hono/html";
import type { AuditEntry } from "../../../audit/audit_log.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type HtmlContent, link, multiline, number, shorten, time } from "../format.ts";
import { card, empty, muted, PAGE_ROWS, pager, table } from "../parts.ts";
import type { ConsoleApp } from "../request.ts";

/** Adds the page that lists the audit log. */
export function addAudit(app: ConsoleApp, { audit }: ConsoleDeps): void {
  app.get("/audit", async ({ var: { request } }) => {
    const beforeId = Number(/^\d{1,15}$/.exec(request.query.get("before") ?? "")?.[0]) || undefined;
    const entries = await audit.list({ limit: PAGE_ROWS + 1, beforeId });
    const rows = entries.slice(0, PAGE_ROWS);
    const body = rows.length === 0 ? empty("No entries", "Every change will be listed here.") : [
      table(rows, [
        { label: "Action", kind: "lead", cell: (entry) => entry.action },
        { label: "Subject", cell: (entry) => shorten(entry.subject, 128) },
        { label: "By", cell: (entry) => shorten(entry.actor, 140) },
        { label: "Time", cell: (entry) => time(entry.time) },
        { label: "Details", kind: "wide", cell: details },
      ]),
      pager(`Entries ${number(rows.at(-1)!.id)} to ${number(rows[0]!.id)}, the newest first`, {
        Newest: beforeId !== undefined && link("/audit"),
        Older: entries.length > PAGE_ROWS && link("/audit", { before: rows.at(-1)!.id }),
      }),
    ];
    const intro = "Who changed what, and who saw a payload. Entries cannot be edited or removed.";
    return request.page({ title: "Audit log", section: "Audit log", intro, body: card(undefined, body) });
  });
}

function details({ before, after }: AuditEntry): HtmlContent {
  const parts = Object.entries({ Before: before, After: after }).filter(([, value]) => value !== null);
  if (parts.length === 0) return muted("–");
  const text = parts.map(([name, value]) => `${name}: ${JSON.stringify(value, null, 2)}`).join("\n");
  return html`
    <details>
      <summary>Show</summary>
      <pre>${multiline(text)}</pre>
    </details>
  `;
}
