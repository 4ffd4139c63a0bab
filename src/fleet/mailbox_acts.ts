// `fleet inbox` and `fleet outbox`, at the site.
import * as v from "valibot";
import { collect, KIB, utf8 } from "../base/bytes/bytes.ts";
import { StoreError, StowlineError } from "../base/errors.ts";
import { quote } from "../base/text/text.ts";
import { formatSize } from "../base/text/units.ts";
import type { Box } from "../health/problem.ts";
import { INBOX_STATUSES, type Mailbox, type MessageSummary, OUTBOX_STATUSES } from "../messages/mailbox.ts";
import { MAX_ACT_BYTES } from "../sites/act_messages.ts";
import { argsOf, type RemoteAct } from "./answer_hub.ts";
import { MAX_LISTED_MESSAGES } from "./site_mailbox.ts";

/** In base64 it still fits an answer. */
const MAX_PAYLOAD_BYTES = 512 * KIB;

const WORD = v.optional(v.string());
const ONE = v.object({ id: v.string(), consumer: WORD });

type Mailboxes = Readonly<Record<Box, Mailbox<string>>>;

/** The acts on one of a site's mailboxes, by name. None of them removes a message. */
export function mailboxActs(box: Box): Record<string, RemoteAct<Mailboxes>> {
  const status = v.optional(v.picklist(box === "inbox" ? INBOX_STATUSES : OUTBOX_STATUSES));
  const filter = { status, channel: WORD, consumer: WORD };
  const page = v.object({ ...filter, limit: v.pipe(v.number(), v.safeInteger(), v.minValue(1)), cursor: WORD });
  const selection = v.object({ ...filter, ids: v.optional(v.array(v.string())) });
  const act = (run: (mailbox: Mailbox<string>, args: unknown, actor: string) => unknown): RemoteAct<Mailboxes> => ({
    permission: "messages",
    run: (node, args, actor) => run(node[box], args, actor),
  });
  const find = async (mailbox: Mailbox<string>, args: unknown): Promise<MessageSummary<string>> => {
    const { id, consumer } = argsOf(ONE, args);
    const message = await mailbox.find(id, undefined, consumer);
    if (message) return message;
    throw new StoreError("not_found", `The ${box} has no message ${quote(id)}. See \`stowline fleet ${box} list\`.`);
  };
  return {
    [`${box}.list`]: act(async (mailbox, args) => {
      const { limit, cursor, ...filter } = argsOf(page, args);
      // Large metadata makes the page shorter.
      for (let count = Math.min(limit, MAX_LISTED_MESSAGES);; count >>= 1) {
        const found = await mailbox.list(filter, count, cursor);
        if (count === 1 || utf8(JSON.stringify(found)).length < MAX_ACT_BYTES - KIB) return found;
      }
    }),
    [`${box}.show`]: act(find),
    [`${box}.reveal`]: act(async (mailbox, args, actor) => {
      const { id, size } = await find(mailbox, args);
      if (size <= MAX_PAYLOAD_BYTES) return (await collect(await mailbox.reveal(id, actor))).toBase64();
      const limit = `a hub reads at most ${formatSize(MAX_PAYLOAD_BYTES)}. Read it at the site.`;
      throw new StowlineError("too_large", `The payload has ${formatSize(size)}, and ${limit}`);
    }),
    [`${box}.retry`]: act((mailbox, args, actor) => mailbox.retry(argsOf(selection, args), actor)),
  };
}
