import { html } from "hono/html";
import { messageOf } from "../../../base/errors.ts";
import type { IntegrationStatus } from "../../../health/status.ts";
import type { ConsoleDeps } from "../deps.ts";
import { counted, type Html, type HtmlContent, link, number, shorten, withCode } from "../format.ts";
import { badge, banner, card, type Column, empty, muted, note, table, type Tone } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import { problemList } from "./problem_list.ts";

const INTEGRATIONS = link("/integrations");
const STATES = new Map<string, [Tone, string]>([
  ["running", ["good", "Running"]],
  ["failing", ["bad", "Failing"]],
  ["stopped", ["warn", "Stopped"]],
  ["disabled", ["quiet", "Disabled"]],
]);

/** What a node and a site's report both tell of an integration. */
interface IntegrationRow extends Pick<IntegrationStatus, "name" | "type" | "last_error" | "declared_in"> {
  readonly state: string;
}

/** The columns that every table of integrations starts with. */
export const INTEGRATION_COLUMNS: readonly Column<IntegrationRow>[] = [
  {
    label: "Name",
    kind: "lead",
    cell: (row) => [row.name, note(row.type), note(row.declared_in && `Declared in ${row.declared_in}`)],
  },
  {
    label: "State",
    kind: "wide",
    cell: ({ state, last_error: error }) => [
      badge(...STATES.get(state) ?? ["quiet", shorten(state, 24)]),
      note(error && withCode(shorten(error, 600))),
    ],
  },
];

/** A node's own integrations. With `actions`, each row has those controls. */
export function integrationTable(
  rows: readonly IntegrationStatus[],
  actions?: (row: IntegrationStatus) => HtmlContent,
): Html {
  if (rows.length === 0) return empty("No integrations", html`Add one with <code>stowline integration add</code>.`);
  const leftOut = ({ left_out }: IntegrationStatus): HtmlContent =>
    Object.entries(left_out).map(([cause, count]) => note(`${number(count)} left out: ${cause}`));
  return table<IntegrationStatus>(rows, [
    ...INTEGRATION_COLUMNS,
    { label: "Since the start", kind: "number", cell: (row) => [counted(row.messages, "message"), leftOut(row)] },
    actions ? { label: "Actions", kind: "actions", cell: actions } : false,
  ]);
}

/** Adds the page that lists the integrations, and the routes that test, enable and disable one. */
export function addIntegrations(app: ConsoleApp, { integrations }: ConsoleDeps): void {
  app.get("/integrations", ({ var: { request } }) => {
    const { integrations: rows, problems } = integrations.read();
    return request.page({
      title: "Integrations",
      section: "Integrations",
      intro: "Sources take messages in, and sinks hand them on. A test sends no message.",
      live: true,
      body: [
        // The table has the failures.
        problemList(problems.filter(({ about }) => !about.integration)),
        card(undefined, integrationTable(rows, request.isAdmin ? (row) => buttons(request, row) : undefined)),
      ],
    });
  });

  app.post("/integrations/test", async ({ var: { request } }) => {
    const name = shorten(request.field("name"), 128);
    const notice = await integrations.test(request.field("name")).then(
      (detail) => banner("good", `${name} passed its test. ${shorten(detail, 600)}`),
      (error) => banner("bad", `${name} failed its test. ${shorten(messageOf(error), 600)}`),
    );
    return request.done(INTEGRATIONS, notice);
  });

  app.post("/integrations/enable", async ({ var: { request } }) => {
    const { name } = await integrations.setEnabled(request.field("name"), true, request.actor);
    return request.done(INTEGRATIONS, banner("good", `Enabled ${name}.`));
  });

  app.post("/integrations/disable", async ({ var: { request } }) => {
    if (request.isConfirmed) {
      const { name } = await integrations.setEnabled(request.field("name"), false, request.actor);
      return request.done(INTEGRATIONS, banner("good", `Disabled ${name}.`));
    }
    return await request.ask({
      title: `Disable: ${shorten(request.field("name"), 128)}?`,
      section: "Integrations",
      consequence: "It stops until you enable it again. A source takes nothing in, and a sink's messages wait.",
      verb: "Disable",
      cancel: INTEGRATIONS,
    });
  });
}

function buttons(request: ConsoleRequest, { name, state, declared_in }: IntegrationStatus): HtmlContent {
  const button = (verb: string, label: string): Html =>
    html`<button formaction="${link(`/integrations/${verb}`)}" aria-label="${label}: ${name}">${label}</button>`;
  const toggle = state === "disabled" ? button("enable", "Enable") : button("disable", "Disable");
  return request.post(INTEGRATIONS, { name }, [
    button("test", "Test"),
    declared_in ? muted("Set in the config") : toggle,
  ]);
}
