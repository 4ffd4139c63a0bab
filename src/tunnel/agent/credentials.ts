// What an agent logs in with, and which hub it trusts.
import { readTextFile } from "../../base/text/text.ts";
import type { Config } from "../../config/schema.ts";
import { readCaFile, readProvenKeyPair } from "../../net/tls/certificate_files.ts";
import type { Trust } from "../../net/tls/certificate_guard.ts";
import type { OwnPeer } from "../../peers/own_peer.ts";

const MAX_PINS = 16;

/** All that one dial needs. */
export interface AgentCredentials {
  readonly token?: string;
  /** Any one of them suffices. */
  readonly trust: readonly Trust[];
  readonly certPem?: string;
  readonly keyPem?: string;
}

/** The part that comes from the files that `[tunnel]` names. */
export interface AgentFiles extends Omit<AgentCredentials, "trust"> {
  readonly caPem?: string;
}

/** Reads those files, and throws if one of them cannot work. */
export async function readAgentFiles({ tunnel }: Config): Promise<AgentFiles> {
  const { ca_file, token_file } = tunnel;
  const caPem = ca_file && readCaFile(ca_file, "tunnel.ca_file");
  const token = token_file && readTextFile(token_file, "invalid_config", "Put it there, or correct tunnel.token_file.");
  const { certPem, keyPem } = await readProvenKeyPair(tunnel, "tunnel") ?? {};
  return { caPem, certPem, keyPem, token: token?.trim() };
}

/** Joins the files with the token and the pins in the store. With neither pin nor CA file, the system's CAs are trusted. */
export function agentCredentials({ caPem, ...files }: AgentFiles, self: OwnPeer): AgentCredentials {
  const { pins = [], token } = self.get();
  const trust: Trust[] = [];
  if (pins.length > 0) trust.push({ kind: "pin", fingerprints: pins });
  if (caPem || pins.length === 0) trust.push({ kind: "ca", caPem });
  return { ...files, trust, token: files.token ?? token };
}

/** What of the credentials calls for a new stream when it changes. Pins do not: they came over the stream. */
export function loginOf({ trust, ...login }: AgentCredentials): string {
  return JSON.stringify([login, trust.filter(({ kind }) => kind === "ca")]);
}

/** Replaces the pins with those that the hub has announced. An agent that has none never starts to pin. */
export async function savePins(self: OwnPeer, announced: readonly string[]): Promise<void> {
  const pins = announced.filter((pin) => /^[0-9a-f]{64}$/.test(pin)).slice(0, MAX_PINS);
  const known = self.get().pins ?? [];
  if (known.length === 0 || pins.length === 0 || known.join() === pins.join()) return;
  await self.update("pins", "node", (now) => ({ ...now, pins }));
}
