import { resolve } from "node:path";
import { createLog } from "../../base/log.ts";
import { KnownFields } from "../../client/arguments.ts";
import { loadConfig } from "../../config/load.ts";
import { type ProgramIdentities, ProgramPeers } from "../../peers/program_peers.ts";
import { ProgramCredentials, type ProgramSecrets } from "../../vault/program_credentials.ts";
import { startNode } from "../node.ts";
import { processEnvironment, type Runtime, systemRuntime } from "../runtime.ts";
import { openServices } from "../services.ts";
import { readStatus } from "../status.ts";
import { asClientError } from "./program_calls.ts";
import { refuseReleases } from "./refuse_releases.ts";
import { type ProgramSurface, programSurface } from "./surface.ts";

interface StartOptions {
  readonly config: string;
  readonly log?: (line: string) => void;
  readonly attach?: boolean;
  readonly identityProvider?: ProgramIdentities;
  readonly credentialStore?: ProgramSecrets;
}

const OPTIONS = new KnownFields<StartOptions>(
  "the options of startNode",
  ["config", "log", "attach", "identityProvider", "credentialStore"],
);

/** Starts a node inside another program, or with `attach` opens its store as a command does. */
export async function startEmbedded(
  given: StartOptions,
): Promise<ProgramSurface | ProgramSurface & { apiUrl: string; reload(): void }> {
  try {
    const { config: path, log: writeLine, attach, identityProvider, credentialStore } = OPTIONS.read(given);
    if (typeof path !== "string") throw new TypeError("config must be the path of a stowline.toml.");
    const config = loadConfig(resolve(path), processEnvironment);
    const runtime: Runtime = {
      ...systemRuntime(config.log),
      log: createLog(config.log, writeLine),
      programPeers: identityProvider && new ProgramPeers(identityProvider),
      programCredentials: credentialStore &&
        ((own, keys, audit) => new ProgramCredentials(credentialStore, own, keys, audit)),
    };
    if (attach) {
      const services = await openServices(config, runtime, "command");
      return programSurface(services, () => readStatus(services), services);
    }
    const started = new AsyncDisposableStack();
    const node = started.use(await startNode(config, runtime));
    if (config.role === "agent") started.use(refuseReleases(node.services));
    const surface = programSurface(node.services, () => node.status(), started);
    let isStopped = false;
    const stop = (): Promise<void> => {
      isStopped = true;
      return surface.stop();
    };
    return { ...surface, apiUrl: node.apiUrl, reload: () => isStopped ? undefined : node.reload(), stop };
  } catch (error) {
    throw asClientError(error);
  }
}
