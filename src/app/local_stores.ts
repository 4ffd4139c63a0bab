import { SqliteAuditLog } from "../audit/audit_log.ts";
import { UNDERSTOOD } from "../base/message/own_channels.ts";
import { SqliteChannels } from "../channels/sqlite_channels.ts";
import type { Config } from "../config/schema.ts";
import { LaneNotes } from "../health/lane_notes.ts";
import { SqliteLinks } from "../peers/links.ts";
import { SqliteOwnPeer } from "../peers/own_peer.ts";
import { SqlitePeers } from "../peers/sqlite_peers.ts";
import { inboxObserver } from "../messages/history/inbox_observer.ts";
import { HistoryRecorder } from "../messages/history/recorder.ts";
import { HistoryUpkeep } from "../messages/history/upkeep.ts";
import { SqliteInbox } from "../messages/inbox/sqlite_inbox.ts";
import { SqliteIntegrations } from "../integration_settings/sqlite_integrations.ts";
import { SqliteIntegrationStates } from "../integration_settings/sqlite_states.ts";
import { SqliteKv } from "../kv/sqlite_kv.ts";
import { SqliteOutbox } from "../messages/outbox/sqlite_outbox.ts";
import { OutcomeRecords } from "../messages/outcomes/outcome_records.ts";
import type { ReportQueue } from "../messages/outcomes/report_queue.ts";
import { OwnChannels } from "../messages/own/own_channels.ts";
import { PeerFeatureList } from "../messages/own/peer_features.ts";
import type { Requests } from "../messages/requests/request.ts";
import { SiteReports } from "../sites/site_reports.ts";
import type { Store } from "../store/open.ts";
import { DeclaredCredentials } from "../vault/declared_credentials.ts";
import { SqliteCredentials } from "../vault/sqlite_credentials.ts";
import { connectAnswers } from "./answers.ts";
import type { Runtime } from "./runtime.ts";

/** Every domain module on one SQLite store. */
export interface LocalStores {
  readonly store: Store;
  readonly audit: SqliteAuditLog;
  readonly channels: SqliteChannels;
  readonly outbox: SqliteOutbox;
  readonly inbox: SqliteInbox;
  readonly historyUpkeep: HistoryUpkeep;
  readonly own: OwnChannels;
  readonly requests: Requests;
  readonly outcomeReports: ReportQueue;
  readonly features: PeerFeatureList;
  readonly peers: SqlitePeers;
  readonly self: SqliteOwnPeer;
  readonly links: SqliteLinks;
  readonly siteReports: SiteReports;
  readonly laneNotes: LaneNotes;
  readonly kv: SqliteKv;
  readonly credentials: SqliteCredentials;
  readonly declaredCredentials: DeclaredCredentials;
  readonly integrations: SqliteIntegrations;
  readonly integrationStates: SqliteIntegrationStates;
}

/** Builds the domain modules on an open store, with the config's limits. */
export function localStores(store: Store, config: Config, { log, random }: Runtime): LocalStores {
  const { db } = store;
  const { limits, outbox: { max_attempts, retry_first, retry_max } } = config;
  const audit = new SqliteAuditLog(store);
  const channels = new SqliteChannels(db, audit);
  const backoff = { firstMs: retry_first, maxMs: retry_max };
  const features = new PeerFeatureList(db, UNDERSTOOD[config.role]);
  const history = new HistoryRecorder(store, channels);
  const historyUpkeep = new HistoryUpkeep(store, channels);
  const outcomes = new OutcomeRecords(store, features);
  const outbox = new SqliteOutbox({
    store,
    channels,
    audit,
    history,
    outcomes,
    random,
    limits,
    maxAttempts: max_attempts,
    backoff,
  }, log);
  const inbox = new SqliteInbox(
    { store, channels, features, audit, limits, maxAttempts: config.inbox.max_attempts },
    log,
  );
  channels.changing.add((tx, name) => inbox.followChannel(tx, name));
  inbox.observe(inboxObserver(history));
  const own = new OwnChannels(db, outbox.intake, inbox, log);
  return {
    store,
    audit,
    channels,
    outbox,
    inbox,
    historyUpkeep,
    own,
    ...connectAnswers({ store, outbox, inbox, own, features, outcomes }, limits, log),
    features,
    peers: new SqlitePeers(db, audit),
    self: new SqliteOwnPeer(store, audit),
    links: new SqliteLinks(db),
    siteReports: new SiteReports(store),
    laneNotes: new LaneNotes(db),
    kv: new SqliteKv(store, audit),
    credentials: new SqliteCredentials(db, audit),
    declaredCredentials: new DeclaredCredentials(store),
    integrations: new SqliteIntegrations(store, audit),
    integrationStates: new SqliteIntegrationStates(store),
  };
}
