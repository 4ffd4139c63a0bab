// What the pages about messages share.
import { matchesName } from "../../../base/text/names.ts";
import { checkStatus, INBOX_STATUSES, OUTBOX_STATUSES } from "../../../messages/mailbox.ts";
import type {
  Filter,
  InboxStatus,
  LaneSummary,
  Mailbox,
  MessageSummary,
  OutboxStatus,
} from "../../../messages/mailbox.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type Html, link, type LinkQuery } from "../format.ts";
import { badge, type Tone } from "../parts.ts";

export type MessageStatus = OutboxStatus | InboxStatus;
export type ListedMessage = MessageSummary<MessageStatus>;

/** The outbox or the inbox, with the words that its pages use. */
export interface MailboxView {
  readonly name: "outbox" | "inbox";
  readonly title: "Outbox" | "Inbox";
  readonly peerLabel: "To" | "From";
  readonly statuses: readonly MessageStatus[];
  /** Its lanes count only its own statuses. */
  readonly mailbox: Omit<Mailbox<MessageStatus>, "lanes"> & { lanes(): Promise<LaneSummary<never>[]> };
}

/** How each status is shown and explained. */
export const STATUSES: Record<MessageStatus, { label: string; tone: Tone; meaning: string }> = {
  pending: { label: "Pending", tone: "quiet", meaning: "It is waiting its turn to be sent." },
  in_flight: { label: "In flight", tone: "good", meaning: "It has been sent, and the answer is awaited." },
  retryable: { label: "Retrying", tone: "warn", meaning: "A try failed. It will be sent again by itself." },
  acked: { label: "Delivered", tone: "good", meaning: "The receiver has it. Its content is no longer kept here." },
  ready: { label: "Ready", tone: "quiet", meaning: "It is waiting for a program or an integration to collect it." },
  leased: { label: "Leased", tone: "good", meaning: "A program has collected it, and has not yet confirmed." },
  dead_letter: { label: "Dead letter", tone: "bad", meaning: "It is set aside until someone retries or purges it." },
};

/** The views of the outbox and the inbox, in that order. */
export function boxesOf({ outbox, inbox }: ConsoleDeps): [MailboxView, MailboxView] {
  return [
    { name: "outbox", title: "Outbox", peerLabel: "To", statuses: OUTBOX_STATUSES, mailbox: outbox },
    { name: "inbox", title: "Inbox", peerLabel: "From", statuses: INBOX_STATUSES, mailbox: inbox },
  ];
}

export function statusBadge(status: MessageStatus): Html {
  return badge(STATUSES[status].tone, STATUSES[status].label);
}

/** Whether a retry would change anything for a message in this state. */
export function isStuck(status: MessageStatus | undefined): boolean {
  return status === "dead_letter" || status === "retryable";
}

/** The filter in a query. Throws if its status is not one of this mailbox's. */
export function filterOf(box: MailboxView, params: URLSearchParams): Filter<MessageStatus> {
  const [status, peer, channel, consumer] = ["status", "peer", "channel", "consumer"].map((name) =>
    params.get(name) || undefined
  );
  return { status: status === undefined ? undefined : checkStatus(status, box.statuses), peer, channel, consumer };
}

/**
 * How many messages match, or without a status how many are still held. It reads the lanes' counters, so it costs the
 * same for any backlog.
 */
export function countOf(
  lanes: readonly LaneSummary<never>[],
  { status, peer, channel, consumer }: Filter<MessageStatus>,
): number {
  return lanes
    .filter((lane) => matchesName(lane.peer, peer) && matchesName(lane.channel, channel))
    .filter((lane) => matchesName(lane.consumer ?? "", consumer))
    .flatMap((lane) => Object.entries<number>(lane.counts))
    .reduce((sum, [name, count]) => (status ? name === status : name !== "acked") ? sum + count : sum, 0);
}

/** The URL of the list that shows these messages. */
export function listLink(box: MailboxView, { status, ...filter }: Filter<MessageStatus>, more: LinkQuery = {}): string {
  if (status === "dead_letter") return link("/dead-letters", { box: box.name, ...filter, ...more });
  return link(`/${box.name}`, { status, ...filter, ...more });
}

/** The URL of one message's page. */
export function messageLink(box: MailboxView, { id, peer, consumer }: ListedMessage): string {
  return link(`/${box.name}/message`, { id, peer, consumer });
}

/** How a form names a message. Two senders can use one id, and a name has no space. */
export function pickOf({ peer, id, consumer }: ListedMessage): string {
  return `${peer} ${encodeURIComponent(id.toWellFormed())}${consumer ? ` ${consumer}` : ""}`;
}

/** Reads what `pickOf` wrote. */
export function parsePick(pick: string): { peer: string; id: string; consumer?: string } {
  const [peer = "", id = "", consumer] = pick.split(" ");
  return { peer, id: new URLSearchParams(`id=${id}`).get("id")!, consumer };
}
