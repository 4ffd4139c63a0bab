import { siteMailbox } from "../../../fleet/site_mailbox.ts";
import type { Box } from "../../../health/problem.ts";
import { INBOX_STATUSES, OUTBOX_STATUSES } from "../../../messages/mailbox.ts";
import type { Command, Group } from "../../command.ts";
import { operatorCommands } from "../../mailbox_commands.ts";
import { askerOf, TIMEOUT } from "./asking.ts";
import { checkHub } from "./hub_services.ts";

/** `fleet inbox` or `fleet outbox`: a node's own commands, with a site's name in front and its mailbox behind them. */
export function siteMailboxGroup(box: Box): Group {
  const statuses: readonly string[] = box === "inbox" ? INBOX_STATUSES : OUTBOX_STATUSES;
  const own = operatorCommands(box, statuses, (services) => services[box]);
  const atSite = (verb: keyof typeof own): Command => {
    // A site's only peer is its hub.
    const { args = [], options: { to: _to, from: _from, ...options } = {}, summary, details, example } = own[verb];
    return {
      summary,
      args: ["NAME", ...args],
      options: { ...options, timeout: TIMEOUT },
      details: ['The site has to allow "messages".', details].filter(Boolean).join(" "),
      example: example.replace(`${box} ${verb}`, `fleet ${box} ${verb} ward-3`),
      run: (cli) =>
        operatorCommands(box, statuses, (services) => siteMailbox(box, askerOf(cli, checkHub(services))))[verb]
          .run(cli.afterFirstArgument()),
    };
  };
  return {
    summary: `Look into a site's ${box}, and retry its messages`,
    commands: { list: atSite("list"), show: atSite("show"), retry: atSite("retry") },
  };
}
