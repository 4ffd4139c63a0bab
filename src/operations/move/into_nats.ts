// Moves a single hub's state into a cluster. It can be run again after any failure, and goes on where it stopped.
import type { Services } from "../../app/services.ts";
import { MIB } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { formatSize } from "../../base/text/units.ts";
import type { Cluster } from "../../cluster/nats/cluster.ts";
import {
  checkChannelsFit,
  continueFrom,
  type MovedMessage,
  storeMovedIds,
  storeMovedPage,
} from "../../cluster/nats/move_in.ts";
import { bytesOf } from "../../cluster/nats/queues/entries.ts";
import { channelsInUse } from "../../cluster/nats/queues/state.ts";
import { mendCopies } from "../../messages/inbox/copies/copy_repair.ts";
import { seenPages } from "../../messages/inbox/seen.ts";
import type { DeadLetterCause } from "../../messages/mailbox.ts";
import { selectLastSequence } from "../../messages/outbox/append.ts";
import { keysIn } from "../../messages/table/keys.ts";
import { DEAD_LETTER, INBOX_STATEMENTS, OUTBOX_STATEMENTS } from "../../messages/table/message_statements.ts";
import { type HeldMessage, MessageTable } from "../../messages/table/message_table.ts";
import { loginOf } from "../../peers/enrolment.ts";
import { hasScope } from "../../peers/peer.ts";
import { tryLock } from "../../store/lock.ts";
import { sql } from "../../store/sql.ts";

const PAGE = { count: 1000, bytes: 4 * MIB };

/** About what one remembered id takes in the cluster, besides its text. */
const ID_OVERHEAD_BYTES = 40;

const TRIES = { expires_tick: "int?", attempts: "int" } as const;
const selectOutboxTries = sql("SELECT expires_tick, attempts FROM outbox WHERE sequence = ?", ["int"], TRIES);
const selectInboxTries = sql(
  `SELECT expires_tick, coalesce(attempts, 0) AS attempts FROM inbox LEFT JOIN inbox_claims USING (position)
   WHERE position = ?`,
  ["int"],
  TRIES,
);

/** How much was moved, of each kind. */
export interface MoveResult {
  readonly peers: number;
  readonly outbox: number;
  readonly inbox: number;
  /** The ids by which repeats are known. */
  readonly ids: number;
}

/** Moves the certificate, the received ids, the messages and the peers. The hub must be stopped. */
export async function moveIntoCluster(services: Services, cluster: Cluster, actor: string): Promise<MoveResult> {
  const { store, audit } = services.local;
  using stopped = tryLock(store.paths.runLock, "exclusive");
  if (!stopped) throw new StowlineError("locked", "This hub is running. Stop it first: its agents will wait.");
  await checkAllFits(services, cluster);
  await moveCertificate(services, cluster, actor);
  const ids = await moveIds(services, cluster);
  const outbox = await moveMessages(services, cluster, "outbox");
  const inbox = await moveMessages(services, cluster, "inbox");
  // A lane keeps its queues until it is empty, even after its channel has lost its consumers.
  await store.db.write(mendCopies);
  // Last, so that no agent can get in through another hub, and overtake its own messages.
  const result = { peers: await movePeers(services, cluster, actor), outbox, inbox, ids };
  await audit.append({ actor, action: "cluster.move", subject: "node", after: result });
  return result;
}

/** Reads everything once, so that a limit or a damaged message stops the move before it has taken anything. */
async function checkAllFits(services: Services, cluster: Cluster): Promise<void> {
  const { store } = services.local;
  let bytes = 0;
  await cluster.storage.lanes.sync();
  for (const box of ["outbox", "inbox"] as const) {
    const table = tableOf(services, box);
    const { queues } = cluster[box];
    const lanes = store.db.reader.all(table.statements.selectLanes, null, null);
    for (const [peer, ofPeer] of Map.groupBy(lanes, ({ peer }) => peer)) {
      const channels = channelsInUse(queues.state(peer));
      for (const { id, channel } of ofPeer) {
        for (const { messages } of pagesOf(table, store, id)) {
          channels.add(channel);
          bytes += bytesOf(messages);
          for (const message of messages) bytes += await largeBytesOf(table, message);
        }
      }
      checkChannelsFit(queues, peer, channels);
    }
  }
  // With no message left to take, nothing can be split between the two stores.
  if (bytes === 0) return;
  for (const page of seenPages(store.db.reader)) for (const { id } of page) bytes += id.length + ID_OVERHEAD_BYTES;
  const freeBytes = await cluster.storage.room.freeBytes();
  if (bytes <= freeBytes) return;
  throw new StowlineError(
    "store_full",
    `The move needs ${formatSize(bytes)}, and the cluster has room for ${formatSize(Math.floor(freeBytes))}. ` +
      "Raise cluster.max_bytes or the limits of NATS, and move again.",
  );
}

/** The size of a large payload, which it reads to the end. 0 for any other. */
async function largeBytesOf(table: MessageTable, { id, chunks }: MovedMessage): Promise<number> {
  let bytes = 0;
  try {
    for await (const chunk of chunks ?? []) bytes += chunk.length;
  } catch (cause) {
    throw damaged(table, id, cause);
  }
  return bytes;
}

async function moveCertificate({ local }: Services, cluster: Cluster, actor: string): Promise<void> {
  const { certificate, announcedPins } = local.self.get();
  const own = local.peers.list();
  const shared = cluster.peers.list();
  const clash = own.find((peer) => (cluster.peers.find(peer.peer_id) ?? peer).auth_token_hash !== peer.auth_token_hash);
  if (clash) {
    const advice = "Remove one of the two with `stowline peer remove`; for this hub's, take [cluster] out meanwhile.";
    throw new StowlineError("conflict", `The cluster has another peer called ${clash.peer_id}. ${advice}`);
  }
  const isAgent = (peer: (typeof own)[number]): boolean => hasScope(peer, "tunnel:connect");
  const served = cluster.self.get().certificate;
  if (!certificate || served?.fingerprint === certificate.fingerprint) return;
  if (!served || !shared.some(isAgent)) {
    return await cluster.self.update("move", actor, (now) => ({ ...now, certificate, announcedPins }));
  }
  if (!own.some(isAgent) || served.certPem.includes(certificate.certPem)) return;
  throw new StowlineError(
    "conflict",
    "The cluster has agents that pinned its certificate, and this hub's agents pinned another. " +
      "Move the hub before the cluster gets agents of its own, or into a cluster with another cluster.name.",
  );
}

async function movePeers(services: Services, cluster: Cluster, actor: string): Promise<number> {
  const { peers, store } = services.local;
  const hash = store.keys.hasher("bundle keys");
  const own = peers.list();
  const configured = services.peers.list().filter(({ peer_id }) => services.peers.isConfigured(peer_id));
  const logins = [...own, ...configured].filter((peer) => hasScope(peer, "tunnel:connect")).map(loginOf);
  for (const login of logins) await cluster.self.keepBundleKey(login, hash(login));
  for (const peer of own) {
    if (!cluster.peers.find(peer.peer_id)) await cluster.peers.addPeer(peer, actor);
    // Or a second run would bring back a peer that has been revoked since.
    await peers.removePeer(peer.peer_id, actor);
  }
  return own.length;
}

async function moveIds({ local: { store: { db } } }: Services, { inbox }: Cluster): Promise<number> {
  const nowMs = db.clock.wallMs();
  let total = 0;
  for (const page of seenPages(db.reader)) {
    for (const [peer, ids] of Map.groupBy(page, ({ peer }) => peer)) {
      await storeMovedIds(inbox.queues, inbox.seen, peer, ids.map(({ id, sequence }) => [id, sequence, nowMs, 0]));
    }
    total += page.length;
  }
  return total;
}

async function moveMessages(services: Services, cluster: Cluster, box: "outbox" | "inbox"): Promise<number> {
  const { store, store: { db } } = services.local;
  const table = tableOf(services, box);
  const { queues } = cluster[box];
  let total = 0;
  for (const { id, peer, channel } of db.reader.all(table.statements.selectLanes, null, null)) {
    if (box === "outbox") await continueFrom(queues, peer, db.reader.get(selectLastSequence)!.last + 1);
    for (const { keys, messages } of pagesOf(table, store, id)) {
      await storeMovedPage(queues, peer, channel, messages);
      await db.write((tx) => table.splitHeld(tx, table.messages(tx, keys)).forEach((row) => table.remove(tx, row)));
      total += messages.length;
    }
  }
  return total;
}

function tableOf({ local, runtime }: Services, box: "outbox" | "inbox"): MessageTable {
  return new MessageTable(box === "outbox" ? OUTBOX_STATEMENTS : INBOX_STATEMENTS, local.store, runtime.log);
}

/** A lane's waiting messages and then its dead letters, a page at a time. The caller may remove each page. */
function* pagesOf(
  table: MessageTable,
  store: Services["local"]["store"],
  lane: number,
): Generator<{ keys: number[]; messages: MovedMessage[] }> {
  const { reader } = store.db;
  const { selectWaiting, selectByStatus } = table.statements;
  const waiting = (after: number) => keysIn(reader.each(selectWaiting, lane, after), after, PAGE.count);
  const dead = (after: number) => keysIn(reader.each(selectByStatus, DEAD_LETTER, lane, after), after, PAGE.count);
  for (const keysAfter of [waiting, dead]) {
    for (let keys = keysAfter(0); keys.length > 0; keys = keysAfter(keys.at(-1)!)) {
      const messages: MovedMessage[] = [];
      let bytes = 0;
      for (const held of table.messages(reader, keys)) {
        const message = read(table, store, held);
        messages.push(message);
        bytes += message.content.length;
        if (bytes >= PAGE.bytes) break;
      }
      keys = keys.slice(0, messages.length);
      yield { keys, messages };
    }
  }
}

function read(table: MessageTable, { db }: Services["local"]["store"], message: HeldMessage): MovedMessage {
  const { statements } = table;
  const { id, sequence, size, laterMs = 0, row, row: { key } } = message;
  const createdAt = row.created_at + laterMs;
  const selectTries = statements.table === "outbox" ? selectOutboxTries : selectInboxTries;
  const { expires_tick, attempts } = db.reader.get(selectTries, key)!;
  const isDead = row.status === DEAD_LETTER;
  try {
    return {
      id,
      sequence,
      size,
      createdAt,
      expiresAt: isDead || expires_tick === null ? undefined : db.clock.wallMs() + expires_tick - db.steady.now(),
      failure: isDead ? { cause: row.cause as DeadLetterCause, reason: table.reason(row) ?? "", attempts } : undefined,
      content: table.encodedContent(db.reader, message),
      chunks: row.spool === null ? undefined : table.payload(db.reader, message),
    };
  } catch (cause) {
    throw damaged(table, id, cause);
  }
}

function damaged({ statements }: MessageTable, id: string, cause: unknown): StowlineError {
  const advice = `Take [cluster] out of the config, run \`stowline ${statements.table} purge ${id}\`, and move again.`;
  return new StowlineError("decryption", `Message ${id} is damaged, and cannot be moved. ${advice}`, { cause });
}
