import type { Address } from "../base/text/address.ts";

const DEFAULT_PORT = 5432;
const FORM = /^postgres(?:ql)?:\/\/([^@/?#:]+)@([^@/?#]+)\/([^/?#]+)(?:\?sslmode=(require|verify-ca|verify-full))?$/;
const HOST = /^(?:\[([0-9a-f:.]+)\]|([^\s:[\]]+))(?::(\d{1,5}))?$/i;

/** What `cluster.url` says. */
export interface PostgresUrl {
  readonly user: string;
  /** Any of them may be the primary. */
  readonly hosts: readonly Address[];
  readonly database: string;
  /** Whether `sslmode` asks for TLS. The certificate is always verified in full. */
  readonly asksForTls: boolean;
}

/** Undefined unless it has the form `postgres://USER@HOST[:PORT][,HOST…]/DATABASE`, without a password. */
export function parsePostgresUrl(text: string): PostgresUrl | undefined {
  const [, user, list, database, sslMode] = FORM.exec(text) ?? [];
  if (!user || !list || !database) return undefined;
  const hosts = list.split(",").map((part) => {
    const [, ipv6, name, port = DEFAULT_PORT] = HOST.exec(part) ?? [];
    return { host: ipv6 ?? name ?? "", port: Number(port) };
  });
  if (hosts.some(({ host, port }) => !host || port < 1 || port > 0xffff)) return undefined;
  try {
    return { user: decodeURIComponent(user), hosts, database: decodeURIComponent(database), asksForTls: !!sslMode };
  } catch {
    return undefined;
  }
}
