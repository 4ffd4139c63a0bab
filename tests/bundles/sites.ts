// A hub and its agent on real SQLite in this process, with a clock that can be set forward, and no tunnel.
import { join } from "node:path";
import { exportBundle, type ExportRequest, importBundle, type ImportRequest } from "../../src/operations/bundles.ts";
import { openServices, type Services } from "../../src/app/services.ts";
import { collect } from "../../src/base/bytes/bytes.ts";
import { systemClock } from "../../src/base/time/clock.ts";
import { createLog } from "../../src/base/log.ts";
import { resolveConfig } from "../../src/config/load.ts";
import { generateMasterKey } from "../../src/crypto/master_key.ts";
import { generateToken, hashToken } from "../../src/peers/peer.ts";

const HEADING = { type: "test", correlationId: "", contentType: "", metadata: {} };

export class Side {
  services!: Services;
  limit = "2GiB";
  readonly peer: string;

  constructor(private readonly sites: Sites, readonly dir: string, readonly role: "hub" | "agent") {
    this.peer = role === "hub" ? "site" : "hub";
    Deno.mkdirSync(dir);
    Deno.writeTextFileSync(join(dir, "master.key"), generateMasterKey());
  }

  /** `whileClosed` may change its files. */
  async reopen(whileClosed?: () => void) {
    await this.services?.[Symbol.asyncDispose]();
    whileClosed?.();
    const text = `tunnel.${this.role === "hub" ? 'listen = "127.0.0.1:0"' : 'url = "https://127.0.0.1:1"'}
      storage = { dir = "data", durability = "relaxed" }
      limits.max_message_bytes = "${this.limit}"`;
    const environment = () => undefined;
    const log = createLog({ level: "error", format: "json" });
    const config = resolveConfig(text, join(this.dir, "stowline.toml"), environment);
    this.services = await openServices(
      config,
      { clock: this.sites.clock, random: Math.random, log, environment },
      "command",
    );
  }

  /** The payload is the text, padded with blanks to `size`. Returns the id. */
  async send(text: string, { channel = "default", size = 0, ttlMs = undefined as number | undefined } = {}) {
    const payload = new TextEncoder().encode(text.padEnd(size));
    const [receipt] = await this.services.outbox.send("test", [
      { peer: this.peer, channel, heading: HEADING, payload, ttlMs },
    ]);
    return receipt!.id;
  }

  async export(more: Partial<ExportRequest> = {}) {
    const path = this.sites.newPath();
    const to = this.role === "hub" ? this.peer : undefined;
    return { path, ...await exportBundle(this.services, { path, to, actor: "test", ...more }) };
  }

  import({ path }: { path: string }, more: Partial<ImportRequest> = {}) {
    return importBundle(this.services, { path, actor: "test", ...more });
  }

  /** Consumes the inbox, and returns the texts. */
  async receive() {
    const { inbox } = this.services;
    const texts = [];
    for (let batch; (batch = await inbox.claim({ max: 1000, waitMs: 0, leaseMs: 60_000 })).length > 0;) {
      for (const { payload, receipt } of batch) {
        texts.push(new TextDecoder().decode(payload ?? await collect((await inbox.payload(receipt)).chunks)).trimEnd());
      }
      await inbox.ack(batch.map(({ receipt }) => receipt));
    }
    return texts;
  }

  async statusOf(id: string) {
    return (await this.services.outbox.find(id))?.status;
  }

  async held() {
    return (await this.services.outbox.list({}, 10_000)).messages;
  }
}

export class Sites {
  readonly dir = Deno.makeTempDirSync({ prefix: "stowline-test-" });
  aheadMs = 0;
  readonly clock = {
    ...systemClock,
    wallMs: () => systemClock.wallMs() + this.aheadMs,
    monotonicMs: () => systemClock.monotonicMs() + this.aheadMs,
    uptimeMs: () => systemClock.uptimeMs() + this.aheadMs,
  };
  readonly hub = new Side(this, join(this.dir, "hub"), "hub");
  readonly agent = new Side(this, join(this.dir, "agent"), "agent");
  #files = 0;

  static async open() {
    const sites = new Sites();
    const { hub, agent } = sites;
    await Promise.all([hub.reopen(), agent.reopen()]);
    const site = { peer_id: "site", scopes: ["tunnel:connect"], auth_token_hash: hashToken(generateToken()) };
    const bundleKey = hub.services.enrolment.bundleKey(await hub.services.peers.addPeer(site, "test")).toHex();
    await agent.services.self.update("join", "test", () => ({ id: "site", bundleKey }));
    return sites;
  }

  newPath() {
    return join(this.dir, `${++this.#files}.bundle`);
  }

  /** A changed copy. */
  spoil({ path }: { path: string }, change: (bytes: Uint8Array) => Uint8Array) {
    const copy = { path: this.newPath() };
    Deno.writeFileSync(copy.path, change(Deno.readFileSync(path)));
    return copy;
  }

  /** A bundle to the hub, and one back. */
  async roundTrip() {
    await this.hub.import(await this.agent.export());
    await this.agent.import(await this.hub.export());
  }

  async [Symbol.asyncDispose]() {
    for (const { services } of [this.hub, this.agent]) await services[Symbol.asyncDispose]();
    Deno.removeSync(this.dir, { recursive: true });
  }
}
