import type { Socket } from "node:net";
import { messageOf } from "../../base/errors.ts";
import { every } from "../../base/time/clock.ts";
import { acceptTls } from "../../net/tls/accept.ts";
import { proveKeyPair } from "../../net/tls/key_pair.ts";
import { configuredAnchors } from "../../net/tls/trust_anchors.ts";
import type { IntegrationHost, IntegrationSetup, SourceContext } from "../contract.ts";
import { digestOf } from "../digest.ts";

const LOOK_EVERY_MS = 30_000;

interface TlsFiles {
  readonly certPem: string;
  readonly keyPem: string;
  readonly caPem: string | undefined;
}

/**
 * By node and source: the last files that worked, and the setting ca_file of that time. A renewal changes the file and the
 * credential one after the other, and the source is set up anew in between.
 */
const lastGood = new WeakMap<IntegrationHost["vault"], Map<string, { caFile: string | undefined; files: TlsFiles }>>();

/** The TLS of a source that listens. New files are proved before they are used, and until then the old ones serve. */
export class ServerTls {
  #proof: { readonly digest: string; readonly files: Promise<TlsFiles> } | undefined;

  constructor(private readonly setup: IntegrationSetup) {}

  /** The files as they are now. Throws if they cannot be served. */
  async check(): Promise<TlsFiles> {
    const { values } = this.setup;
    const read = {
      certPem: (await values.file("cert_file"))!,
      keyPem: values.privateKey("key")!,
      caPem: await values.file("ca_file"),
    };
    const digest = digestOf(JSON.stringify(read));
    if (this.#proof?.digest !== digest) this.#proof = { digest, files: prove(read) };
    return await this.#proof.files;
  }

  /** Shows bad files as a problem even while no sender connects. Throws if nothing can be served. */
  async watch(context: SourceContext): Promise<Disposable> {
    await this.#current(context);
    return { [Symbol.dispose]: every(this.setup.host.clock, LOOK_EVERY_MS, () => this.#current(context)) };
  }

  /** The connection after its handshake and, with `ca_file`, the check of the sender's certificate. */
  async accept(raw: Socket, context: SourceContext): Promise<Socket> {
    const timeoutMs = this.setup.values.durationMs("timeout");
    return await acceptTls(raw, { ...await this.#current(context), caSetting: "ca_file", timeoutMs });
  }

  async #current({ trouble }: SourceContext): Promise<TlsFiles> {
    const { name, values, host: { vault } } = this.setup;
    const known = lastGood.get(vault) ?? new Map();
    lastGood.set(vault, known);
    // Old files must not stand in for another ca_file: they would admit senders that it does not.
    const caFile = values.optional("ca_file");
    try {
      const files = await this.check();
      known.set(name, { caFile, files });
      trouble(undefined);
      return files;
    } catch (error) {
      const last = known.get(name);
      if (!last || last.caFile !== caFile) throw error;
      trouble(`${messageOf(error)} Until then, the source keeps the certificates that it had.`);
      return last.files;
    }
  }
}

async function prove({ certPem, keyPem, caPem }: TlsFiles): Promise<TlsFiles> {
  if (caPem !== undefined) configuredAnchors(caPem, "ca_file");
  return { ...await proveKeyPair({ certPem, keyPem }), caPem };
}
