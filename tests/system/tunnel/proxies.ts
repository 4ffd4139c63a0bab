// Real nginx, Squid and HAProxy, each in the foreground, with its files in a lab's folder.
import { join } from "node:path";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import type { Lab } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

/** The first block of the manual's network page, in this language, that has this text. So its advice is tested. */
export function documented(language: string, text: string) {
  const manual = Deno.readTextFileSync(new URL("../../../docs/operate/network.md", import.meta.url));
  const blocks = [...manual.matchAll(/^```(\w+)\n([^]*?)^```/gm)];
  return blocks.find(([, name, body]) => name === language && body!.includes(text))![2]!;
}

/** Writes `cert.pem` and `key.pem` for a proxy, and the `ca.pem` that an agent can trust them by. */
export function writeProxyCertificate(lab: Lab) {
  const ca = makeCa();
  const { certPem, keyPem } = makeLeaf(ca);
  for (const [name, text] of Object.entries({ "ca.pem": ca.certPem, "cert.pem": certPem, "key.pem": keyPem })) {
    Deno.writeTextFileSync(join(lab.dir, name), text);
  }
}

/** `servers` are its `server` blocks. */
export function startNginx(lab: Lab, port: number, servers: string) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${lab.dir};`);
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${temporary.join(" ")} ssl_certificate cert.pem; ssl_certificate_key key.pem; ${servers} }`;
  Deno.writeTextFileSync(join(lab.dir, "nginx.conf"), config);
  return listening(port, ["/usr/sbin/nginx", "-p", lab.dir, "-c", "nginx.conf", "-e", "stderr"]);
}

export function startSquid(lab: Lab, port: number, rules: string) {
  // Squid gives up root, and must still read its files.
  Deno.chmodSync(lab.dir, 0o755);
  const config = `${rules}
    http_access allow localhost
    cache deny all
    cache_mem 0
    pid_filename none
    access_log none
    cache_log /dev/null
    netdb_filename none
    pinger_enable off
    visible_hostname squid.test
    dns_nameservers 127.0.0.1
  `;
  Deno.writeTextFileSync(join(lab.dir, "squid.conf"), config);
  return listening(port, ["/usr/sbin/squid", "-N", "-d", "1", "-n", `test${port}`, "-f", join(lab.dir, "squid.conf")]);
}

export function startHaproxy(lab: Lab, port: number, config: string) {
  Deno.writeTextFileSync(join(lab.dir, "haproxy.cfg"), `global\n  maxconn 100\n${config}\n`);
  return listening(port, ["/usr/sbin/haproxy", "-db", "-f", join(lab.dir, "haproxy.cfg")]);
}

async function listening(port: number, command: string[]) {
  const server = new TestProcess(command);
  try {
    await until(`${command[0]} listens`, async () => {
      if (!server.hasExited) (await Deno.connect({ hostname: "127.0.0.1", port })).close();
      return true;
    });
    if (server.hasExited) throw new Error(`${command[0]} did not start: ${server.stderr}`);
    return server;
  } catch (error) {
    await server.kill();
    throw error;
  }
}
