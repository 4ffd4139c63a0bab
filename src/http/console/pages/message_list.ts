import { html } from "hono/html";
import { formatSize } from "../../../base/text/units.ts";
import type { Filter, LaneSummary, MessagePage } from "../../../messages/mailbox.ts";
import type { ConsoleDeps } from "../deps.ts";
import { counted, type Html, type HtmlContent, link, number, shorten, time } from "../format.ts";
import { anchor, card, empty, hidden, muted, note, PAGE_ROWS, pager, table } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import {
  boxesOf,
  countOf,
  filterOf,
  isStuck,
  type ListedMessage,
  listLink,
  type MailboxView,
  messageLink,
} from "./boxes.ts";
import { type MessageStatus, pickOf, statusBadge, STATUSES } from "./boxes.ts";

// Cursors only lead forward, so a link carries those of the pages before it, this many at most.
const MAX_TRAIL = 40;
const TEXTS = {
  outbox: ["Messages that this node holds until the other end has them.", "Nothing is waiting to be sent."],
  inbox: ["Messages that have arrived, until a program collects them.", "Nothing is waiting to be collected."],
} as const;

interface Listing {
  readonly box: MailboxView;
  readonly filter: Filter<MessageStatus>;
  readonly lanes: readonly LaneSummary<never>[];
  readonly isHub: boolean;
  /** On the page of dead letters, whose status is given. */
  readonly deadOnly: boolean;
}

/** Adds the pages that list the outbox, the inbox and the dead letters. */
export function addMessageLists(app: ConsoleApp, deps: ConsoleDeps): void {
  const boxes = boxesOf(deps);
  const isHub = deps.role === "hub";
  for (const box of boxes) {
    app.get(`/${box.name}`, async ({ var: { request } }) => {
      const listing = { box, filter: filterOf(box, request.query), lanes: await box.mailbox.lanes(), isHub };
      const body = await list(request, { ...listing, deadOnly: false });
      const hasGroupSends = box.name === "outbox" && Boolean(deps.outbox.groupSends?.latest(1)[0]);
      const actions = hasGroupSends && anchor(link("/outbox/groups"), "Sent to groups", "button");
      return request.page({ title: box.title, section: box.title, intro: TEXTS[box.name][0], actions, body });
    });
  }

  app.get("/dead-letters", async ({ var: { request } }) => {
    const listings = await Promise.all(boxes.map(async (box) => {
      const filter = { ...filterOf(box, request.query), status: "dead_letter" as const };
      const lanes = await box.mailbox.lanes();
      return { box, filter, lanes, isHub, deadOnly: true, count: countOf(lanes, filter) };
    }));
    const shown = listings.find(({ box }) => box.name === request.query.get("box")) ??
      listings.find(({ count }) => count > 0) ?? listings[0]!;
    const tabs = listings.map(({ box, filter, count }) => {
      const label = [`In the ${box.name} `, muted(number(count))];
      return html`<a href="${listLink(box, filter)}" aria-current="${String(box === shown.box)}">${label}</a>`;
    });
    return request.page({
      title: "Dead letters",
      section: "Dead letters",
      intro: "Messages that were set aside, each with its reason. Fix the cause, then retry them.",
      actions: html`<nav class="tabs" aria-label="Outbox or inbox">${tabs}</nav>`,
      body: await list(request, shown),
    });
  });
}

async function list(request: ConsoleRequest, listing: Listing): Promise<HtmlContent> {
  const { box, filter, lanes, deadOnly } = listing;
  const id = request.query.get("id")?.trim() ?? "";
  const trail = request.query.getAll("after");
  const { messages, next } = id ? await findOne(listing, id) : await readPage(listing, trail.at(-1));
  const filters = filterForm(listing, id);
  if (messages.length === 0) {
    const narrowed = id || trail.length > 0 || filter.peer || filter.channel || filter.consumer ||
      (filter.status && !deadOnly);
    const all = anchor(listLink(box, { status: deadOnly ? filter.status : undefined }), "Show all");
    if (narrowed) return card(undefined, [filters, empty("No message matches", all)]);
    const [title, hint] = deadOnly
      ? ["No dead letters", `Nothing in the ${box.name} has been set aside.`]
      : [`The ${box.name} is empty`, TEXTS[box.name][1]];
    return card(undefined, [!deadOnly && lanes.length > 0 && filters, empty(title, hint)]);
  }
  const total = id ? messages.length : countOf(lanes, filter);
  const summary = filter.status === "acked" ? "The oldest first" : `${counted(total, "message")}, the oldest first`;
  const pages = pager(summary, {
    First: trail.length > 1 && listLink(box, filter),
    Previous: trail.length > 0 && listLink(box, filter, { after: trail.slice(0, -1) }),
    Next: next && listLink(box, filter, { after: [...trail, next].slice(-MAX_TRAIL) }),
  });
  const mayChange = request.isAdmin && filter.status !== "acked";
  const rows = messageTable(listing, messages, mayChange);
  const action = link(`/${box.name}/purge`, { ...filter });
  const body = mayChange ? request.post(action, {}, [toolbar(listing, id ? 0 : total), rows], "picks") : rows;
  return card(undefined, [filters, body, pages]);
}

async function readPage({ box: { mailbox }, filter }: Listing, cursor?: string): Promise<MessagePage<MessageStatus>> {
  const { messages, next } = await mailbox.list(filter, PAGE_ROWS, cursor);
  const hasMore = next !== undefined && (await mailbox.list(filter, 1, next)).messages.length > 0;
  return { messages, next: hasMore ? next : undefined };
}

async function findOne({ box, filter }: Listing, id: string): Promise<MessagePage<MessageStatus>> {
  const message = await box.mailbox.find(id, filter.peer, filter.consumer);
  return { messages: message && message.status === (filter.status ?? message.status) ? [message] : [] };
}

function filterForm({ box, filter, lanes, isHub, deadOnly }: Listing, id: string): Html {
  const select = (name: keyof typeof filter, label: string, choices: readonly (readonly [string, string])[]): Html => {
    const options = choices.map(([value, text]) =>
      html`<option value="${value}" ${value === filter[name] && "selected"}>${text}</option>`
    );
    const any = name === "status" ? "All held" : "All";
    return html`<label>${label}<select name="${name}"><option value="">${any}</option>${options}</select></label>`;
  };
  const namesOf = (key: "peer" | "channel" | "consumer"): [string, string][] =>
    [...new Set([...lanes.map((lane) => lane[key] ?? []), filter[key] ?? []].flat())].sort().map((
      name,
    ) => [name, name]);
  const states = box.statuses.map((status) => [status, STATUSES[status].label] as const);
  return html`
    <form class="filters" action="${link(deadOnly ? "/dead-letters" : `/${box.name}`)}">
      ${deadOnly ? hidden([["box", box.name]]) : select("status", "State", states)}
      ${select("channel", "Channel", namesOf("channel"))}
      ${namesOf("consumer").length > 0 && select("consumer", "Consumer", namesOf("consumer"))}
      ${isHub && select("peer", box.peerLabel, namesOf("peer"))}
      <label>Message id<input type="search" name="id" value="${id}"></label>
      <button>Filter</button>
    </form>
  `;
}

function toolbar({ box, filter }: Listing, total: number): Html {
  const retry = link(`/${box.name}/retry`, { ...filter });
  const mayRetry = !filter.status || isStuck(filter.status);
  const all = filter.status && total > 0 && [
    mayRetry && html`<button name="all" value="yes" formaction="${retry}">Retry all ${number(total)}</button>`,
    html`<button name="all" value="yes" class="danger">Purge all ${number(total)}</button>`,
  ];
  return html`
    <div class="toolbar">
      <div class="row">
        <label class="check" hidden><input type="checkbox" data-pick-all> Select page</label>
        ${mayRetry && html`<button formaction="${retry}" data-needs-pick>Retry selected</button>`}
        <button class="danger" data-needs-pick>Purge selected</button>
      </div>
      <div class="row">${all}</div>
    </div>
  `;
}

function messageTable({ box, isHub, deadOnly }: Listing, messages: readonly ListedMessage[], mayChange: boolean): Html {
  const pick = (row: ListedMessage): HtmlContent =>
    row.status !== "acked" &&
    html`<input type="checkbox" name="pick" value="${pickOf(row)}" aria-label="Select message ${row.sequence}">`;
  const name = (row: ListedMessage): HtmlContent => [
    anchor(messageLink(box, row), row.heading ? shorten(row.heading.type, 60) || "(no type)" : "Message"),
    note(`No. ${row.sequence} · ${formatSize(row.size)}`),
  ];
  const reason = (row: ListedMessage): string => shorten(row.reason ?? "", 140);
  return table(messages, [
    mayChange && { label: "Select", kind: "pick", cell: pick },
    { label: "Type", kind: "lead", cell: name },
    deadOnly
      ? { label: "Reason", kind: "wide", cell: reason }
      : { label: "State", kind: "wide", cell: (row) => [statusBadge(row.status), note(reason(row))] },
    { label: "Channel", cell: (row) => row.channel },
    messages.some((row) => row.consumer) && { label: "Consumer", cell: (row) => row.consumer },
    isHub && { label: box.peerLabel, cell: (row) => row.peer },
    { label: "Attempts", kind: "number", cell: (row) => row.attempts || muted(0) },
    { label: "Stored", cell: (row) => time(row.createdAt) },
  ]);
}
