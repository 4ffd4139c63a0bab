// Retry and purge: of the messages that were picked, or of all that a filter finds.
import type { Filter } from "../../../messages/mailbox.ts";
import type { ConsoleDeps } from "../deps.ts";
import { counted } from "../format.ts";
import { banner } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";
import {
  boxesOf,
  countOf,
  filterOf,
  listLink,
  type MailboxView,
  type MessageStatus,
  parsePick,
  STATUSES,
} from "./boxes.ts";

type Verb = "retry" | "purge";

/** Adds the routes that retry and purge messages. */
export function addMessageChanges(app: ConsoleApp, deps: ConsoleDeps): void {
  for (const box of boxesOf(deps)) {
    for (const verb of ["retry", "purge"] as const) {
      app.post(`/${box.name}/${verb}`, (c) => change(c.var.request, box, verb));
    }
  }
}

async function change(request: ConsoleRequest, box: MailboxView, verb: Verb): Promise<Response> {
  const filter = filterOf(box, request.query);
  const back = listLink(box, filter);
  const picks = [...new Set(request.form.getAll("pick"))];
  const isAll = request.form.has("all") && filter.status !== undefined;
  if (!isAll && picks.length === 0) return request.done(back, banner("warn", "Select at least one message first."));

  if (verb === "purge" && !request.isConfirmed) {
    const count = isAll ? countOf(await box.mailbox.lanes(), filter) : picks.length;
    const which = isAll
      ? `Every message in the ${box.name} with ${describe(box, filter)}`
      : `What you selected in the ${box.name}`;
    return await request.ask({
      title: `Purge ${counted(count, "message")}?`,
      section: filter.status === "dead_letter" ? "Dead letters" : box.title,
      consequence: `${which} will be deleted, and can then never be delivered. This cannot be undone.`,
      verb: `Purge ${counted(count, "message")}`,
      cancel: back,
    });
  }

  const count = isAll
    ? await box.mailbox[verb](filter, request.actor)
    : await changePicked(request, box, verb, filter, picks);
  const result = verb === "purge"
    ? `Purged ${counted(count, "message")}.`
    : `Queued ${counted(count, "message")} again.`;
  const missed = isAll ? 0 : picks.length - count;
  const remark = missed > 0 ? ` ${counted(missed, "message")} had moved on in the meantime.` : "";
  return request.done(back, banner(missed > 0 ? "warn" : "good", result + remark));
}

async function changePicked(
  { actor }: ConsoleRequest,
  { mailbox }: MailboxView,
  verb: Verb,
  { status }: Filter<MessageStatus>,
  picks: readonly string[],
): Promise<number> {
  let count = 0;
  for (const group of Map.groupBy(picks.map(parsePick), ({ peer, consumer }) => `${peer} ${consumer ?? ""}`).values()) {
    const { peer, consumer } = group[0]!;
    // The page may be minutes old, and one message that has left should not stop the rest.
    const found = await Promise.all(group.map(({ id }) => mailbox.find(id, peer, consumer)));
    const ids = found.flatMap((message) => message && message.status !== "acked" ? [message.id] : []);
    if (ids.length > 0) count += await mailbox[verb]({ ids, peer, consumer, status }, actor);
  }
  return count;
}

function describe(box: MailboxView, { status, channel, peer, consumer }: Filter<MessageStatus>): string {
  return [
    `the state “${STATUSES[status!].label}”`,
    channel && `in the channel ${channel}`,
    peer && `${box.peerLabel.toLowerCase()} ${peer}`,
    consumer && `for the consumer ${consumer}`,
  ].filter(Boolean).join(" ");
}
