import { isLoopback } from "../base/text/address.ts";
import type { KeyPath } from "./key_lines.ts";
import type { Mistake } from "./mistakes.ts";
import type { ConfigFile } from "./schema.ts";

/** What is wrong with keys that are each valid. A section that did not parse is left out. */
export function findContradictions({ api, tunnel }: Partial<ConfigFile>): Mistake[] {
  const mistakes: Mistake[] = [];
  const refuse = (path: KeyPath, text: string): number => mistakes.push({ path, text });
  if (!tunnel?.plaintext && tunnel?.url?.some((url) => new URL(url).protocol === "http:")) {
    refuse(
      ["tunnel", "url"],
      "an http:// URL would send messages unencrypted. Use https://, or set tunnel.plaintext = true.",
    );
  }
  for (const [name, section] of Object.entries({ api, tunnel })) {
    if (!section?.cert_file === !section?.key_file) continue;
    refuse(
      [name, section?.cert_file ? "cert_file" : "key_file"],
      `${name}.cert_file and ${name}.key_file go together. Set both.`,
    );
  }
  if (tunnel?.listen && tunnel.plaintext && tunnel.cert_file) {
    refuse(["tunnel", "plaintext"], "tunnel.plaintext would leave tunnel.cert_file unused. Remove one of them.");
  }
  if (tunnel?.join && tunnel.join_file) refuse(["tunnel", "join"], "set tunnel.join or tunnel.join_file, not both.");
  if (tunnel?.listen && (tunnel.join || tunnel.join_file)) {
    refuse(
      ["tunnel", tunnel.join ? "join" : "join_file"],
      "a join token is for an agent, and tunnel.listen makes this node a hub. Remove one of them.",
    );
  }
  if (api && !isLoopback(api.listen.host) && !api.cert_file && !api.plaintext) {
    refuse(
      ["api", "listen"],
      "off loopback the API needs TLS. Set api.cert_file and api.key_file, or on a network you trust api.plaintext = true.",
    );
  }
  return mistakes;
}
