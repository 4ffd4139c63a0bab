// Runs `npm ci` if node_modules does not match the lock file, then prints the path of the real Deno binary.
// It is JavaScript for Node because it runs before Deno is there.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const platform = `${process.platform}-${process.arch}${process.platform === "linux" ? "-glibc" : ""}`;
const deno = `${root}node_modules/@deno/${platform}/deno`;

/** Compares versions, not file times: a checkout touches the lock file without changing it. */
function isInstalled() {
  const { packages } = JSON.parse(readFileSync(`${root}package-lock.json`, "utf8"));
  return existsSync(deno) && Object.entries(packages).every(([folder, locked]) => {
    if (folder === "") return true;
    const manifest = `${root}${folder}/package.json`;
    if (!existsSync(manifest)) return locked.optional === true;
    return JSON.parse(readFileSync(manifest, "utf8")).version === locked.version;
  });
}

/** @param {string} message */
function fail(message) {
  console.error(message);
  process.exit(1);
}

/**
 * Whether npm is preparing this package for `npm install --global GIT-URL`. It then links its temporary clone into
 * place and deletes the clone, which leaves a command that points at nothing. A failure now makes npm undo the link.
 */
function isGlobalInstallFromGit() {
  const { npm_lifecycle_event, npm_config_global, npm_config_location, _PACOTE_NO_PREPARE_ } = process.env;
  const isGlobal = npm_config_global === "true" || npm_config_location === "global";
  const isInTemporaryClone = _PACOTE_NO_PREPARE_ !== undefined;
  const isLinked = process.env.npm_config_install_links !== "true";
  return npm_lifecycle_event === "prepare" && isGlobal && isInTemporaryClone && isLinked;
}

if (isGlobalInstallFromGit()) {
  fail(
    "npm cannot install Stowline globally from a git URL. Make a tarball, and install that:\n" +
      "  npm pack GIT-URL\n" +
      "  npm install --global ./stowline-*.tgz",
  );
}

if (!isInstalled()) {
  console.error("Installing the locked dependencies with npm ci.");
  // Every binary comes inside a platform package, so no install script has anything to do.
  // npm hands its own --global and --prefix down to the prepare script of a package from git.
  const here = ["--global=false", "--prefix", root];
  const args = ["ci", ...here, "--include=dev", "--include=optional", "--ignore-scripts", "--no-audit", "--no-fund"];
  const { status, error } = spawnSync("npm", args, { cwd: root, stdio: ["ignore", 2, 2] });
  if (error) fail(`Could not start npm (${error.message}). Install Node 20 or later, with npm.`);
  if (status !== 0) fail("npm ci failed; its output is above. Check that the npm registry or a mirror is reachable.");
  if (!existsSync(deno)) fail(`npm has no Deno for ${platform}. Use x86-64 or ARM64 Linux with glibc.`);
}
console.log(deno);
