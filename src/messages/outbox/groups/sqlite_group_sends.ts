import { StoreError } from "../../../base/errors.ts";
import { composed } from "../../../base/text/names.ts";
import { quote } from "../../../base/text/text.ts";
import type { Database } from "../../../store/database.ts";
import type { Outbox } from "../outbox.ts";
import { findGroupSend, latestGroupSends } from "./group_records.ts";
import type { GroupSend, GroupSends, GroupSendState, MemberState } from "./group_send.ts";

/** The sends to groups in the node's own store. */
export class SqliteGroupSends implements GroupSends {
  constructor(private readonly db: Database, private readonly outbox: Pick<Outbox, "find">) {}

  async state(messageId: string): Promise<GroupSendState> {
    const send = findGroupSend(this.db.reader, messageId) ?? noSuchGroupSend(messageId);
    const members: MemberState[] = [];
    for (const member of send.members) {
      const { status = "gone", reason = null, outcome } = await this.outbox.find(member.id) ?? {};
      members.push({ ...member, status, reason, ...outcome && { outcome } });
    }
    return { ...send, members };
  }

  latest(limit: number, group?: string): GroupSend[] {
    return latestGroupSends(this.db.reader, limit, group && composed(group));
  }
}

function noSuchGroupSend(messageId: string): never {
  throw new StoreError(
    "not_found",
    `This node knows no send to a group with the message ${quote(messageId)}: it went to one agent, is older than a ` +
      "week or is not from here. See `stowline outbox groups`.",
  );
}
