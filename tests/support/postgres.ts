// Real PostgreSQL servers on loopback, run by an unprivileged user.
import assert from "node:assert/strict";
import { statfsSync } from "node:fs";
import { join, resolve } from "node:path";
import pg from "pg";
import { generateMasterKey } from "../../src/crypto/master_key.ts";
import { reservePort } from "./ports.ts";
import { TestProcess } from "./process.ts";
import { until } from "./wait.ts";

const VERSIONS = "/usr/lib/postgresql";
const NEWEST = Math.max(...Array.from(Deno.readDirSync(VERSIONS), ({ name }) => Number(name)));
// PostgreSQL refuses to run as root.
const UNPRIVILEGED = Deno.uid() === 0 ? ["--reuid=postgres", "--regid=postgres", "--init-groups"] : [];
const PASSWORD = "correct horse";
const MEMORY = { dir: "/dev/shm", neededBytes: 2e9 };

/** Tests end processes and not the machine, so the thousands of fsyncs of a new or recovering server can be free. */
function quickFolder() {
  try {
    const { bavail, bsize } = statfsSync(MEMORY.dir);
    return bavail * bsize > MEMORY.neededBytes ? MEMORY.dir : undefined;
  } catch {
    return undefined;
  }
}

/** Starts one of PostgreSQL's programs, by its name or its path. */
export function postgresTool(name: string, ...args: string[]) {
  // A test run that is killed must leave no server behind.
  const launcher = ["setpriv", ...UNPRIVILEGED, "--pdeathsig=QUIT"];
  const env = { PATH: "/usr/bin:/bin", PGPASSWORD: PASSWORD };
  return new TestProcess([...launcher, resolve(`${VERSIONS}/${NEWEST}/bin`, name), ...args], { cwd: "/", env });
}

/** Runs one of them, which must succeed, and returns its output. */
export async function runPostgresTool(name: string, ...args: string[]) {
  const { code, stdout, stderr } = await postgresTool(name, ...args).exited;
  assert.equal(code, 0, stderr);
  return stdout;
}

export class PostgresServer {
  process!: TestProcess;

  constructor(readonly dir: string, readonly port: number) {}

  /** The arguments with which a tool reaches it as the superuser, who needs no password. */
  get asAdmin() {
    return ["-h", "127.0.0.1", "-p", String(this.port), "-U", "postgres"];
  }

  /** `settings` are further lines of its config, such as `fsync=off`. */
  async start(...settings: string[]) {
    const fixed = [`port=${this.port}`, "listen_addresses=127.0.0.1", "unix_socket_directories="];
    const options = [...fixed, ...settings].flatMap((setting) => ["-c", setting]);
    const run = this.process = postgresTool("postgres", "-D", this.dir, ...options);
    await until("PostgreSQL has started", () => run.hasExited || /ready to accept/.test(run.stderr), 60_000);
    assert(!run.hasExited, run.stderr);
  }

  /** Without a checkpoint, so that the next start has to recover. */
  async crash() {
    await this.process?.kill("SIGQUIT");
  }

  async stop() {
    await this.process.kill("SIGINT");
  }

  /** A client, by default the superuser's. Use with `await using`. */
  async connect(database = "stowline", user = "postgres") {
    const client = new pg.Client({ host: "127.0.0.1", port: this.port, user, password: PASSWORD, database });
    await client.on("error", () => {}).connect();
    return Object.assign(client, { [Symbol.asyncDispose]: () => client.end() });
  }

  /** As the superuser. Returns the rows of the last statement. */
  async sql(text: string, database?: string) {
    await using client = await this.connect(database);
    return [await client.query(text)].flat().at(-1)!.rows;
  }
}

/** A primary with a database `stowline`, whose owner logs in with SCRAM and is no superuser. Use with `await using`. */
export class PostgresLab {
  readonly dir = Deno.makeTempDirSync({ prefix: "stowline-postgres-" });
  readonly keyFile = join(this.dir, "cluster.key");
  readonly passwordFile = join(this.dir, "password");
  readonly servers: PostgresServer[] = [];
  /** Only for the servers, since Stowline reads nothing under /dev. */
  readonly dataDir: string;

  constructor(parent: string | undefined) {
    this.dataDir = Deno.makeTempDirSync({ dir: parent, prefix: "stowline-postgres-data-" });
  }

  /** The servers' files are in memory if there is room, unless they have to be `onDisk`. */
  static async start({ onDisk = false } = {}) {
    await using undo = new AsyncDisposableStack();
    const lab = undo.use(new PostgresLab(onDisk ? undefined : quickFolder()));
    for (const dir of [lab.dir, lab.dataDir]) Deno.chmodSync(dir, 0o777);
    Deno.writeTextFileSync(lab.keyFile, generateMasterKey());
    Deno.writeTextFileSync(lab.passwordFile, `${PASSWORD}\n`);
    const server = await lab.addServer();
    await runPostgresTool("initdb", "-D", server.dir, "-U", "postgres", "-E", "UTF8", "--locale=C", "--no-sync");
    const rules = ["all postgres 127.0.0.1/32 trust", "replication postgres 127.0.0.1/32 trust"];
    const hba = [...rules, "all all 127.0.0.1/32 scram-sha-256"].map((rule) => `host ${rule}\n`);
    Deno.writeTextFileSync(join(server.dir, "pg_hba.conf"), hba.join(""));
    await server.start();
    await server.sql(`CREATE ROLE stowline LOGIN PASSWORD '${PASSWORD}'`, "postgres");
    await server.sql("CREATE DATABASE stowline OWNER stowline", "postgres");
    undo.move();
    return lab;
  }

  get primary() {
    return this.servers[0]!;
  }

  /** With a port and the name of a folder, and not started. */
  async addServer() {
    this.servers.push(new PostgresServer(join(this.dataDir, `db${this.servers.length}`), await reservePort()));
    return this.servers.at(-1)!;
  }

  /** A hub's `[cluster]` section. Another `name` gives another cluster on the same server. */
  settings(more: object = {}) {
    const url = `postgres://stowline@${this.servers.map(({ port }) => `127.0.0.1:${port}`).join(",")}/stowline`;
    return { cluster: { url, password_file: this.passwordFile, key_file: this.keyFile, ...more } };
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.servers.map((server) => server.crash()));
    for (const dir of [this.dir, this.dataDir]) Deno.removeSync(dir, { recursive: true });
  }
}
