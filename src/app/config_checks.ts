import { statIfPresent } from "../base/files/io.ts";
import { configRefusal, type Mistake } from "../config/mistakes.ts";
import type { Config } from "../config/schema.ts";
import { readConfigSetup, reviewConfig } from "../setup/config_setup.ts";
import { NO_SETUP } from "../setup/stored_setup.ts";
import { readAgentFiles } from "../tunnel/agent/credentials.ts";
import { provenCertificate } from "./certificates.ts";
import type { Runtime } from "./runtime.ts";
import { markerOf, pathsOf } from "./store.ts";

/** Throws unless the certificate, CA and token files that a config names can work. */
export async function checkNamedFiles(config: Config): Promise<void> {
  await provenCertificate(config, "api");
  if (config.role === "agent") await readAgentFiles(config);
  else await provenCertificate(config, "tunnel");
}

/** Throws for a mistake in the config of a node that has no store yet, so that none is made by a wrong file. */
export function checkBeforeFirstStart(config: Config, runtime: Runtime): void {
  const { database, replacement } = pathsOf(config);
  if (statIfPresent(database) || statIfPresent(replacement)) return;
  markerOf(config, runtime)?.requireNotMissing();
  const mistakes: Mistake[] = [];
  // A cluster may have what the file only names, such as a credential.
  if (config.cluster.url) readConfigSetup(config, runtime.environment, mistakes);
  else mistakes.push(...reviewConfig(config, NO_SETUP, {}, runtime).mistakes);
  if (mistakes.length > 0) throw configRefusal(config, mistakes);
}
