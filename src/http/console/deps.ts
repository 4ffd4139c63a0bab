import type { HttpDeps } from "../server/handler.ts";
import type { AuditLog } from "../../audit/audit_log.ts";
import type { ChannelStore } from "../../channels/channel.ts";
import type { InboxStatus, Mailbox, OutboxStatus } from "../../messages/mailbox.ts";
import type { Status } from "../../health/status.ts";
import type { AllPeers } from "../../peers/all_peers.ts";
import type { Enrolment } from "../../peers/enrolment.ts";
import type { ConsoleSessions } from "../../users/user.ts";
import type { History } from "../../messages/history/history.ts";
import type { InboxLane } from "../../messages/inbox/inbox.ts";
import type { Outbox, OutboxLane } from "../../messages/outbox/outbox.ts";
import type { SiteAsker } from "../../fleet/site_mailbox.ts";
import type { Integration } from "../../integration_settings/integration.ts";
import type { Site } from "../../sites/site.ts";

/** What the console may do with the node's integrations. */
export interface ConsoleIntegrations {
  read(): Pick<Status, "integrations" | "problems">;
  /** Says what works, or throws what does not. */
  test(name: string): Promise<string>;
  setEnabled(name: string, enabled: boolean, actor: string): Promise<Integration>;
}

/** All that the console may use of the node. */
export interface ConsoleDeps extends HttpDeps {
  readonly role: Status["role"];
  readonly outbox: Mailbox<OutboxStatus, OutboxLane> & Pick<Outbox, "groupSends">;
  readonly inbox: Mailbox<InboxStatus, InboxLane>;
  readonly channels: Pick<ChannelStore, "list" | "move">;
  readonly peers: Pick<AllPeers, "list" | "find" | "isConfigured" | "updatePeer" | "removePeer">;
  readonly enrolment: Pick<Enrolment, "add" | "rotateToken">;
  readonly audit: Pick<AuditLog, "list">;
  readonly sessions: ConsoleSessions;
  /** The names by which a browser may reach this node, beside localhost and IP addresses. */
  readonly hosts: readonly string[];
  readonly integrations: ConsoleIntegrations;
  history(): Promise<History>;
  /** The status, and on a hub its sites. */
  overview(): Promise<{ status: Status; sites?: readonly Site[] }>;
  /** Asks a site in a user's name. */
  askerOf(site: string, actor: string): SiteAsker;
  nodeName(): string;
}
