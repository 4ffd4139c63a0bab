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

/** What is wrong with a text that `parsePostgresUrl` refuses. It quotes nothing, since the text may hold a password. */
export function whyNoPostgresUrl(text: string): string {
  if (/^[^/]*\/\/[^@/]*:.*@|[?&]password=/.test(text)) {
    return "must be a URL without a password. Put the password in a file, and name that in cluster.password_file";
  }
  if (!parsePostgresUrl(text.split("?")[0]!)) {
    return 'must be a URL with a user and a database, such as "postgres://stowline@db-1,db-2:5433/stowline"';
  }
  if (/[?&]sslmode=(disable|allow|prefer)\b/.test(text)) {
    return "has an sslmode that allows a connection without TLS. Remove it. Loopback needs no TLS, and on another " +
      "network that you trust, set cluster.plaintext = true";
  }
  return "takes one parameter at most: sslmode=require, verify-ca or verify-full. Remove the others. Certificates go " +
    "in cluster.ca_file, cluster.tls_cert_file and cluster.tls_key_file";
}
