// Works out what a node's service needs from the machine, and refuses a layout in which it could not start.
import { dirname, join, relative } from "node:path";
import { StowlineError } from "../../base/errors.ts";
import { statIfPresent } from "../../base/files/io.ts";
import { quote, readTextFile } from "../../base/text/text.ts";
import { resolveConfig } from "../../config/load.ts";
import type { Config } from "../../config/schema.ts";
import { readConfigSetup } from "../../setup/config_setup.ts";
import { storePaths } from "../../store/paths.ts";

const FIRST_OPEN_PORT = 1024;
const HIDDEN = /^\/(home|root|tmp|var\/tmp|run\/user)(\/|$)/;
// systemd, tmpfiles.d and sh each escape differently, so a path may hold nothing that any of them would have to.
const PLAIN_PATH = /^\/[\p{L}\p{M}\p{N} _.,+=@/-]*$/u;
const CLUSTER_FILES = [
  "key_file",
  "password_file",
  "token_file",
  "credentials_file",
  "ca_file",
  "tls_cert_file",
  "tls_key_file",
] as const;
const UNSET = "/storage.dir is not set";

/** What the operator asks of `stowline service`. */
export interface ServiceRequest {
  /** The name of the unit and of its user. */
  readonly name: string;
  /** Where the target system is mounted. `configPath` is under it, and the other paths are as that system sees them. */
  readonly root: string;
  readonly configPath: string;
  readonly executable: string;
  readonly writable: readonly string[];
}

/** All that the service's files are written from. Every path is as the target system sees it. */
export interface ServicePlan extends Omit<ServiceRequest, "root"> {
  readonly keyFile: string;
  /** The store's folder, and the backups'. They are given to the service's user. */
  readonly owned: readonly string[];
  readonly bindsLowPort: boolean;
  /** True for a hub in a cluster, which can take nothing without it. */
  readonly needsNetwork: boolean;
  /** What the operator may have to see to. */
  readonly warnings: readonly string[];
}

/** Reads the node's config and works out its service. Throws `invalid_config` if that could not start. */
export function planService({ root, ...request }: ServiceRequest): ServicePlan {
  const configPath = join("/", relative(root, request.configPath));
  if (join(root, configPath) !== request.configPath) {
    throw refusal(`${request.configPath} is not under --root. Name the config of the system that is mounted there.`);
  }
  const advice = "Make a node with `stowline init … --dir /var/lib/stowline`, and name its config with -c FILE.";
  const text = readTextFile(request.configPath, "invalid_config", advice);
  const config = resolveConfig(text, configPath, (name) => name === "STATE_DIRECTORY" ? UNSET : undefined);
  const { storage, backup, api, tunnel, cluster } = config;
  if (storage.dir === UNSET) {
    throw refusal(`${configPath} has no storage.dir, so each user would get a store of their own. Set it.`);
  }

  const owned = [...new Set([storage.dir, backup.dir])];
  const read = [
    configPath,
    api.cert_file,
    api.key_file,
    tunnel.cert_file,
    tunnel.key_file,
    tunnel.ca_file,
    tunnel.token_file,
    tunnel.join_file,
    ...CLUSTER_FILES.map((key) => cluster[key]),
    ...readConfigSetup(config, () => undefined, []).credentials.map(({ source }) => source.file),
  ]
    .filter((path) => path !== undefined);
  checkPath(request.executable, "Run `install -m 755 FILE /usr/local/bin/stowline`, and then that copy.");
  for (const path of [...read, ...owned, ...request.writable]) {
    checkPath(path, "Move it, such as to /var/lib/stowline.");
  }
  checkPlain(storage.key_file);
  if (!statIfPresent(join(root, storage.key_file))) {
    throw refusal(`There is no key file ${storage.key_file}. Put the key there, or name its file in storage.key_file.`);
  }
  for (const dir of owned) checkUnshared(root, dir, config);

  const closed = new Set(
    [request.executable, ...read, ...owned.map(dirname)].flatMap((path) => closedPart(root, path)),
  );
  return {
    ...request,
    configPath,
    keyFile: storage.key_file,
    owned,
    bindsLowPort: [api.listen, tunnel.listen].some((address) => address?.port && address.port < FIRST_OPEN_PORT),
    needsNetwork: cluster.key_file !== undefined,
    warnings: [...closed].map((path) =>
      `The user ${request.name} must be able to read ${path}. Once it exists: chgrp ${request.name} and chmod g+rX.`
    ),
  };
}

function checkPath(path: string, remedy: string): void {
  checkPlain(path);
  if (HIDDEN.test(path)) {
    throw refusal(`A service cannot see ${path}: home and temporary folders are hidden. ${remedy}`);
  }
}

function checkPlain(path: string): void {
  if (PLAIN_PATH.test(path)) return;
  throw refusal(
    `${quote(path)} cannot go in a unit. Use an absolute path of letters, digits, blanks and _ . , + = @ -.`,
  );
}

/** The folder changes owner with all that it holds, which must not take in the key or another program's files. */
function checkUnshared(root: string, dir: string, { storage, backup }: Config): void {
  if (!statIfPresent(join(root, dir))) return;
  const stem = storePaths("/", storage.name).database.slice(1, -".db".length);
  const isOwn = (name: string): boolean =>
    (name.startsWith(stem) && !name.endsWith(".toml")) || name === "lost+found" || join(dir, name) === backup.dir;
  const foreign = [...Deno.readDirSync(join(root, dir))].find(({ name }) => !isOwn(name));
  if (!foreign) return;
  throw refusal(
    `${dir} would be given to the service's user, but it also holds ${quote(foreign.name)}. ` +
      `Move that away, or give ${dir === storage.dir ? "storage" : "backup"}.dir a folder of its own.`,
  );
}

/** The path and those of its parents that are closed to other users. */
function closedPart(root: string, path: string): string[] {
  if (path === "/") return [];
  const stat = statIfPresent(join(root, path));
  const isOpen = !stat || (stat.mode! & (stat.isDirectory ? 0o001 : 0o004)) !== 0;
  return [...closedPart(root, dirname(path)), ...isOpen ? [] : [path]];
}

function refusal(message: string): StowlineError {
  return new StowlineError("invalid_config", message);
}
