import type { AuditRecorder } from "../../audit/audit_log.ts";
import type { Listeners } from "../../base/listeners.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { Store } from "../../store/open.ts";
import type { MessageLimits } from "../message_limits.ts";
import type { PeerFeatureList } from "../own/peer_features.ts";
import type { CopyTable } from "./copies/copy_table.ts";
import type { InboxTable } from "./inbox_table.ts";

/** What an inbox is built from. */
export interface InboxOptions {
  readonly store: Store;
  readonly channels: Pick<ChannelStore, "get" | "list">;
  readonly features: PeerFeatureList;
  readonly audit: AuditRecorder;
  readonly limits: MessageLimits;
  readonly maxAttempts: number;
}

/** What the inbox's parts share. */
export interface InboxContext extends InboxOptions {
  readonly table: InboxTable;
  readonly copies: CopyTable;
  /** Says that messages are in the writer's queue, so that a waiting claim can get into the same commit. */
  readonly arriving: Listeners;
}
