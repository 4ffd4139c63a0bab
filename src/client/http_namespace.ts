import { bytesIfFound, textChunks } from "./answers.ts";
import { bytesOf, bytesOfBase64, invalid, readRange } from "./arguments.ts";
import type { ApiCall, RetryingHttp } from "./transport.ts";
import type { KeyOrValue, KeyRange, Namespace, NamespaceEntry } from "./types.ts";

// A quote inside a JSON string is escaped, so no key can look like this.
const ENTRY = /"key_base64":"([^"]*)","value_base64":"([^"]*)"}/g;

/** A namespace of the key-value store, through the HTTP API. */
export class HttpNamespace implements Namespace {
  readonly #path: string;

  constructor(private readonly transport: RetryingHttp, name: string) {
    this.#path = `/v1/kv/${pathSegment("namespace", name)}`;
  }

  async get(key: KeyOrValue): Promise<Uint8Array | undefined> {
    return await bytesIfFound(this.transport, { path: this.#pathOf(key) });
  }

  async put(key: KeyOrValue, value: KeyOrValue): Promise<void> {
    await this.#write({ path: this.#pathOf(key), method: "PUT", body: new Blob([bytesOf("value", value)]) });
  }

  async delete(key: KeyOrValue): Promise<void> {
    await this.#write({ path: this.#pathOf(key), method: "DELETE" });
  }

  /** Reads the listing as it comes, since a namespace can be larger than memory. */
  async *iterate(range: KeyRange = {}): AsyncGenerator<NamespaceEntry> {
    const { prefix, reverse, limit } = readRange(range);
    const path = `${this.#path}?prefix=${percentEncode(prefix)}&reverse=${reverse}&limit=${limit}`;
    let unread = "";
    for await (const chunk of textChunks(this.transport, { path })) {
      unread += chunk;
      if (!chunk.includes("}")) continue;
      let end = 0;
      for (const match of unread.matchAll(ENTRY)) {
        yield { key: bytesOfBase64(match[1]!), value: bytesOfBase64(match[2]!) };
        end = match.index + match[0].length;
      }
      unread = unread.slice(end);
    }
    if (unread !== "]}" && unread !== '{"entries":[]}') throw this.transport.noAnswer();
  }

  #pathOf(key: KeyOrValue): string {
    return `${this.#path}/${pathSegment("key", key)}`;
  }

  #write(call: ApiCall): Promise<unknown> {
    return this.transport.call(call, (response) => response.arrayBuffer());
  }
}

/** A name or a key as one part of a URL's path. */
export function pathSegment(what: string, given: KeyOrValue): string {
  const segment = percentEncode(bytesOf(what, given));
  // A URL reads these as steps to another route, however they are escaped.
  if (/^\.{0,2}$/.test(segment)) throw invalid(`Over HTTP, a ${what} cannot be empty, "." or "..". Choose another.`);
  return segment;
}

function percentEncode(bytes: Uint8Array): string {
  return Array.from(bytes, (byte) => {
    const character = String.fromCharCode(byte);
    return /[\w.-]/.test(character) ? character : `%${byte.toString(16).padStart(2, "0")}`;
  }).join("");
}
