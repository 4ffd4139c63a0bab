// Messages by file, for a site with no link at all.
import { HUB } from "../base/message/delivery.ts";
import { errnoOf, hasCode, messageOf, StowlineError } from "../base/errors.ts";
import { readFull, statIfPresent } from "../base/files/io.ts";
import { writeNewFile } from "../base/files/new_file.ts";
import { quote } from "../base/text/text.ts";
import { type BundleSecret, openBundle, sealBundle } from "../peers/bundle_seal.ts";
import { hasScope, mayUse, type Peer } from "../peers/peer.ts";
import { BundleReceipts } from "../messages/inbox/bundle_receipts.ts";
import { Export, type ExportResult } from "../bundles/export.ts";
import { Import, type ImportResult } from "../bundles/import.ts";
import type { BundleRoute } from "../bundles/route.ts";
import { compresses } from "../app/link_options.ts";
import { queueConfigFor } from "../app/fleet_configs.ts";
import type { Services } from "../app/services.ts";
import { readReport } from "../app/site_report.ts";
import { packReport } from "../sites/packed_report.ts";

interface BundleRequest {
  readonly path: string;
  readonly actor: string;
  readonly signal?: AbortSignal;
}

/** What `stowline export` asks for. */
export interface ExportRequest extends BundleRequest {
  /** The agent that the bundle is for. Only a hub names one. */
  readonly to?: string;
  readonly maxBytes?: number;
  /** Without it, the bundle is compressed if the peer's last bundle said that it reads that. */
  readonly compress?: boolean;
  progress?(messages: number, total: number, bytes: number): void;
}

/** What `stowline import` asks for. */
export interface ImportRequest extends BundleRequest {
  /** Leaves the time on the way out of each time to live. */
  readonly ignoreAge?: boolean;
  progress?(bytes: number, totalBytes: number): void;
}

/**
 * Writes a new bundle file with what waits for one peer. The messages stay in the outbox until their receipts come
 * back.
 */
export async function exportBundle(
  services: Services,
  { path, to, actor, signal, maxBytes = Infinity, compress, progress }: ExportRequest,
): Promise<ExportResult & { id: string; peer: string; bytes: number; compressed: boolean }> {
  const { role } = services.config;
  const agent = role === "hub" ? enabledAgent(services, to ?? "") : undefined;
  const secret = agent ? secretOf(services, agent) : ownSecret(services);
  if (agent) await queueConfigFor(services, agent.peer_id);
  const route = routeTo(services, agent);
  const isPacked = services.config.tunnel.compression !== "off" && (compress ?? route.receipts.peerReadsPacked());
  // A small bundle keeps most of its room for messages. In base64, a report grows by a third.
  const health = agent ? undefined : packReport(await readReport(services, "bundle"), maxBytes / 4);
  try {
    if (statIfPresent(path)) throw alreadyThere(path);
    return await writeNewFile(path, async (write) => {
      using bundle = await sealBundle(secret, role, (bytes) => {
        if (signal?.aborted) throw new StowlineError("unavailable", "The export was interrupted, and wrote no file.");
        return write(bytes);
      });
      const report = (messages: number, total: number): void => progress?.(messages, total, bundle.sizeWith(0));
      const result = await new Export(route, bundle, {
        maxBytes,
        isPacked,
        report: health,
        compresses: (channel) => compresses(services, channel),
        progress: report,
      }).run();
      const after = { bundle: bundle.id, messages: result.messages, receipts: result.receipts };
      await services.audit.append({ actor, action: "bundle.export", subject: route.peer, after });
      return { ...result, id: bundle.id, peer: route.peer, bytes: bundle.sizeWith(0), compressed: isPacked };
    });
  } catch (error) {
    throw explainWriteError(error, path);
  }
}

/** Takes in a bundle file. It is safe to repeat, and what came before a damaged part stays taken in. */
export async function importBundle(
  services: Services,
  { path, actor, signal, ignoreAge, progress }: ImportRequest,
): Promise<ImportResult & { id: string; peer: string }> {
  const { config: { role }, peers, local } = services;
  const secrets = role === "hub" ? peers.list().filter(isAgent).map((peer) => secretOf(services, peer)) : undefined;
  const unreadable = (cause: unknown): never => {
    const problem = errnoOf(cause) === "ENOENT" ? "it does not exist" : messageOf(cause);
    throw new StowlineError("invalid_request", `${path} cannot be read: ${problem}. Check the name, and the medium.`);
  };
  using file = await Deno.open(path).catch(unreadable);
  const { size } = await file.stat();
  let position = 0;
  const read = async (count: number): Promise<Uint8Array> => {
    if (signal?.aborted) throw new StowlineError("unavailable", "The import was interrupted. Run it again to finish.");
    if (position > 0) progress?.(position, size);
    const bytes = await readFull(file, new Uint8Array(count)).catch(unreadable);
    position += bytes.length;
    return bytes;
  };

  using bundle = await openBundle(secrets ?? [ownSecret(services)], role, read, path);
  const route = routeTo(services, secrets && enabledAgent(services, bundle.agent));
  await services.audit.append({ actor, action: "bundle.import", subject: route.peer, after: { bundle: bundle.id } });
  const run = new Import(route, bundle, !ignoreAge);
  await run.run().catch((cause) => {
    if (!hasCode(cause, "decryption", "serialization")) throw cause;
    const problem = cause.code === "decryption"
      ? `${path} is damaged or cut short at or before byte ${position}. Copy it again, or export a new one.`
      : `${path} cannot be taken in. ${cause.message} Run the same release on both sides.`;
    const kept = `Messages taken in before that: ${run.result.accepted}. The sender keeps all that has no receipt.`;
    throw new StowlineError(cause.code, `${problem} ${kept}`, { cause });
  });
  // Only this process has heard what the peer has let go of, so it cannot leave the forgetting to the node.
  while (await local.store.db.write((tx) => local.inbox.upkeep.prune(tx)));
  return { ...run.result, id: bundle.id, peer: route.peer };
}

/** The route to an agent, or without one to this agent's hub. */
function routeTo(
  { outbox, inbox, links, local, cluster, runtime: { clock } }: Services,
  agent: Peer | undefined,
): BundleRoute {
  const peer = agent?.peer_id ?? HUB;
  const permits = (channel: string): boolean => !agent || mayUse(agent, "channel", channel);
  return {
    peer,
    outbox,
    inbox,
    clock,
    permits,
    seesForgetting: inbox === local.inbox,
    isConnected: () => links.all().get(peer)?.connected ?? false,
    takeReport: agent && !cluster
      ? (packed, madeAt) => local.siteReports.takeFromBundle(peer, packed, madeAt)
      : undefined,
    receipts: new BundleReceipts(local.store, peer),
  };
}

function isAgent(peer: Peer): boolean {
  return hasScope(peer, "tunnel:connect");
}

function enabledAgent({ peers }: Services, name: string): Peer {
  const peer = peers.find(name);
  if (!peer || !isAgent(peer)) {
    throw new StowlineError("not_found", `There is no agent ${quote(name)}. See \`stowline peer list\`.`);
  }
  if (peer.enabled) return peer;
  throw new StowlineError("forbidden", `Agent ${name} is disabled. Run \`stowline peer enable ${name}\` first.`);
}

function secretOf({ enrolment }: Services, peer: Peer): BundleSecret {
  return { agent: peer.peer_id, key: enrolment.bundleKey(peer) };
}

function ownSecret({ self }: Services): BundleSecret {
  const { id, bundleKey } = self.get();
  if (id && bundleKey) return { agent: id, key: Uint8Array.fromHex(bundleKey) };
  throw new StowlineError(
    "invalid_request",
    "This agent has no key for bundles, which comes in a join token. Get one from `stowline peer rotate-token NAME` " +
      "on the hub, and run `stowline join` here.",
  );
}

function alreadyThere(path: string): StowlineError {
  return new StowlineError("conflict", `${path} exists, and export overwrites nothing. Choose another name.`);
}

function explainWriteError(cause: unknown, path: string): unknown {
  const errno = errnoOf(cause);
  if (cause instanceof StowlineError || !errno) return cause;
  if (errno === "EEXIST") return alreadyThere(path);
  if (["ENOSPC", "EDQUOT", "EFBIG"].includes(errno)) {
    const advice = "No file was left. Make room, or limit the bundle with --max-bytes.";
    return new StowlineError("too_large", `The bundle does not fit in ${path}. ${advice}`, { cause });
  }
  const problem = errno === "ENOENT" ? "its folder does not exist" : errno;
  const advice = "Check that the medium is mounted, and that this user may write to it.";
  return new StowlineError("invalid_request", `${path} cannot be written: ${problem}. ${advice}`, { cause });
}
