import { summaryJson } from "../http/api/views.ts";
import type { Services } from "../app/services.ts";
import { messageOf, StoreError } from "../base/errors.ts";
import { plural, quote } from "../base/text/text.ts";
import { formatSize, isoTime } from "../base/text/units.ts";
import type { OperatedMailbox } from "../fleet/site_mailbox.ts";
import type { Box } from "../health/problem.ts";
import { checkStatus, type Filter, type Mailbox, type Selection } from "../messages/mailbox.ts";
import type { Command, Group } from "./command.ts";
import { type Invocation, usageError } from "./invocation.ts";
import { fields, remark, sayBytes, table } from "./output.ts";

const DEFAULT_LIMIT = 100;
const CHANGES = {
  retry: { summary: "Give messages a fresh start", past: "Retried" },
  purge: { summary: "Remove messages for good", past: "Purged" },
};

/** `list`, `show`, `retry` and `purge`, which the outbox and the inbox have alike. */
export function mailboxCommands<Status extends string>(
  box: Box,
  statuses: readonly Status[],
  mailboxOf: (services: Services) => Mailbox<Status>,
): Group["commands"] {
  return {
    ...operatorCommands(box, statuses, mailboxOf),
    purge: changeCommand(box, statuses, "purge", (services, ...args) => mailboxOf(services).purge(...args)),
  };
}

/** Those that remove nothing. A hub has them for its sites' mailboxes too. */
export function operatorCommands<Status extends string>(
  box: Box,
  statuses: readonly Status[],
  mailboxOf: (services: Services) => OperatedMailbox<Status>,
): Record<"list" | "show" | "retry", Command> {
  const { peerKey, whoseOptions, filterOptions, filterOf } = filtering(box, statuses);

  const list: Command = {
    summary: "List messages, the oldest first",
    options: {
      ...filterOptions,
      limit: { value: "N", help: `How many (default: ${DEFAULT_LIMIT})` },
      cursor: { value: "CURSOR", help: "Go on where an earlier list ended" },
    },
    example: `stowline ${box} list --status dead_letter`,
    async run(cli) {
      const filter = filterOf(cli);
      const limit = cli.integer("limit", 1) ?? DEFAULT_LIMIT;
      await using services = await cli.services();
      const { messages, next = null } = await mailboxOf(services).list(filter, limit, cli.text("cursor"));
      const hasCopies = messages.some(({ consumer }) => consumer !== undefined);
      const rows = messages.map((
        m,
      ) => [
        m.id,
        isoTime(m.createdAt),
        m.peer,
        m.channel,
        ...hasCopies ? [m.consumer] : [],
        m.sequence,
        m.heading?.type,
        formatSize(m.size),
        m.status,
        m.attempts,
        m.reason,
      ]);
      const header = [
        "ID",
        "CREATED",
        peerKey.toUpperCase(),
        "CHANNEL",
        ...hasCopies ? ["CONSUMER"] : [],
        "SEQUENCE",
        "TYPE",
        "SIZE",
        "STATUS",
        "ATTEMPTS",
        "REASON",
      ];
      cli.print(
        { messages: messages.map((message) => summaryJson(message, peerKey)), next },
        rows.length > 0 ? table([header, ...rows]) : "No messages.",
      );
      if (next && !cli.json) remark(`There may be more: add --cursor ${next}`);
    },
  };

  const show: Command = {
    summary: "Show one message",
    args: ["ID"],
    options: { payload: { help: "Print its payload instead, which is audited" }, ...whoseOptions },
    example: `stowline ${box} show 5f0c7a1e-93b2-8c41-a7d0-00000000002a`,
    async run(cli) {
      const id = cli.args[0]!;
      const peer = cli.text(peerKey);
      await using services = await cli.services();
      if (cli.flag("payload")) return await sayBytes(await mailboxOf(services).reveal(id, cli.actor, peer));
      const message = await mailboxOf(services).find(id, peer, cli.text("consumer"));
      if (!message) {
        throw new StoreError("not_found", `The ${box} has no message ${quote(id)}. See \`stowline ${box} list\`.`);
      }
      const summary = summaryJson(message, peerKey);
      cli.print(summary, fields(summary));
    },
  };

  const retry = changeCommand(box, statuses, "retry", (services, ...args) => mailboxOf(services).retry(...args));
  return { list, show, retry };
}

function changeCommand<Status extends string>(
  box: Box,
  statuses: readonly Status[],
  verb: keyof typeof CHANGES,
  change: (services: Services, selection: Selection<Status>, actor: string) => Promise<number>,
): Command {
  const { filterOptions, filterOf } = filtering(box, statuses);
  const { summary, past } = CHANGES[verb];
  return {
    summary,
    args: ["[ID...]"],
    options: filterOptions,
    details: "With neither ids nor --status, it takes all dead letters.",
    example: `stowline ${box} ${verb} --status dead_letter --channel lab`,
    async run(cli) {
      const selection = { ...filterOf(cli), ids: cli.args.length > 0 ? cli.args : undefined };
      await using services = await cli.services();
      const count = await change(services, selection, cli.actor);
      cli.print({ [past.toLowerCase()]: count }, `${past} ${plural(count, "message")}.`);
    },
  };
}

/** The options that choose messages, and how to read them. */
interface Filtering<Status extends string> {
  readonly peerKey: "to" | "from";
  readonly whoseOptions: Command["options"];
  readonly filterOptions: Command["options"];
  filterOf(cli: Invocation): Filter<Status>;
}

function filtering<Status extends string>(box: Box, statuses: readonly Status[]): Filtering<Status> {
  const peerKey = box === "outbox" ? "to" : "from";
  const whoseOptions = {
    [peerKey]: { value: "PEER", help: `Only messages ${peerKey} this peer` },
    ...box === "inbox" && { consumer: { value: "NAME", help: "Only this consumer's copies" } },
  };
  const filterOptions = {
    status: { value: "STATUS", help: `One of ${statuses.join(", ")}` },
    channel: { value: "NAME", help: "Only this channel" },
    ...whoseOptions,
  };
  const filterOf = (cli: Invocation): Filter<Status> => {
    const status = cli.text("status");
    try {
      return {
        status: status === undefined ? status : checkStatus(status, statuses),
        channel: cli.text("channel"),
        peer: cli.text(peerKey),
        consumer: cli.text("consumer"),
      };
    } catch (error) {
      throw usageError(messageOf(error));
    }
  };
  return { peerKey, whoseOptions, filterOptions, filterOf };
}
