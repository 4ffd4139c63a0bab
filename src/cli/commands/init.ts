import { hostname } from "node:os";
import { resolve } from "node:path";
import { type ConfigSection, initNode, type NodePlan } from "../../operations/init.ts";
import { type Address, isLoopback, parseAddress } from "../../base/text/address.ts";
import { checkName } from "../../base/text/names.ts";
import { printable, quote } from "../../base/text/text.ts";
import { decodeJoinToken, isFleetJoinToken, ownPeerFromJoinToken } from "../../peers/join_token.ts";
import { siteNameOf } from "../../peers/own_peer.ts";
import { checkToken } from "../../peers/peer.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";

const COMMON = {
  dir: { value: "DIR", help: "Where to write stowline.toml, master.key and data/ (default: here)" },
  api: { value: "HOST:PORT", help: "The local HTTP API (default: 127.0.0.1:7400)" },
  "api-plaintext": { help: "Allow the API off loopback without TLS" },
  plaintext: { help: "Use HTTP/2 without TLS on the tunnel, beside a TLS proxy" },
  "cert-file": { value: "FILE", help: "A TLS certificate for this end of the tunnel" },
  "key-file": { value: "FILE", help: "Its private key" },
};

const hub: Command = {
  summary: "Set up a hub",
  options: {
    listen: { value: "HOST:PORT", help: "Where to accept tunnels (default: 0.0.0.0:7443)" },
    url: { value: "URL", help: "What agents dial (default: this machine's name and that port)" },
    ...COMMON,
  },
  example: "stowline init hub --dir hub --listen 0.0.0.0:7443 --url https://hub.example.org:7443",
  run(cli) {
    const listen = cli.text("listen") ?? "0.0.0.0:7443";
    const { host, port } = checkAddress("listen", listen);
    if (cli.flag("plaintext") && !cli.flag("url")) {
      throw usageError("--plaintext needs --url: what agents should dial.");
    }
    const url = cli.text("url") ?? `https://${isLoopback(host) ? "localhost" : hostname()}:${port}`;
    return create(
      cli,
      { listen, url: checkUrl(cli, url) },
      { id: "hub" },
      "`stowline peer add NAME --agent` for each site",
    );
  },
};

const agent: Command = {
  summary: "Set up an agent",
  options: {
    join: {
      value: "TOKEN",
      help: "The join token from `stowline peer add NAME --agent` or `stowline fleet token`; - reads stdin",
    },
    url: { value: "URL", help: "The hub's URL, if not the join token's; repeat it for several hubs" },
    id: { value: "NAME", help: "Without --join, or with a fleet token: this agent's name" },
    token: { value: "TOKEN", help: "Without --join: its bearer token; - reads stdin" },
    "ca-file": { value: "FILE", help: "A CA to verify the hub against" },
    ...COMMON,
  },
  example: "stowline init agent --dir site --join stowline1.eyJ1cmwi...",
  async run(cli) {
    const joinText = cli.text("join");
    const token = cli.text("token");
    const join = joinText && !token ? decodeJoinToken(await cli.secret(joinText)) : undefined;
    const isFleet = join !== undefined && isFleetJoinToken(join);
    if (joinText && (token || (cli.flag("id") && !isFleet))) {
      throw usageError("--join already holds the id and the token.");
    }
    if (!joinText && !(cli.flag("id") && cli.flag("url") && (token || cli.flag("cert-file")))) {
      throw usageError("Give --join, or else --id, --url and --token (or --cert-file).");
    }
    const name = isFleet && cli.flag("id") ? checkName("peer", cli.required("id")) : undefined;
    const self = join
      ? ownPeerFromJoinToken(join, siteNameOf({ tunnel: { name } }))
      : { id: checkName("peer", cli.required("id")), token: token && checkToken(await cli.secret(token)) };
    const urls = (cli.list("url") ?? [join!.url]).map((url) => checkUrl(cli, url));
    const tunnel = { url: urls.length === 1 ? urls[0] : urls, name, ca_file: pathOf(cli, "ca-file") };
    return create(cli, tunnel, self, "`stowline peer add NAME --scope messages:send` for each local program");
  },
};

export const command: Group = { summary: "Write a new node's config, key and store", commands: { hub, agent } };

async function create(cli: Invocation, own: ConfigSection, self: NodePlan["self"], next: string): Promise<void> {
  const listen = cli.text("api") ?? "127.0.0.1:7400";
  if (!isLoopback(checkAddress("api", listen).host) && !cli.flag("api-plaintext")) {
    throw usageError(
      "Off loopback the API needs TLS (api.cert_file, which you can set afterwards), or --api-plaintext.",
    );
  }
  if (cli.flag("cert-file") !== cli.flag("key-file")) throw usageError("--cert-file and --key-file go together.");
  const api = { listen, plaintext: cli.flag("api-plaintext") || undefined };
  const tunnel = {
    ...own,
    plaintext: cli.flag("plaintext") || undefined,
    cert_file: pathOf(cli, "cert-file"),
    key_file: pathOf(cli, "key-file"),
  };
  const { path, role } = await initNode({ dir: cli.text("dir") ?? ".", api, tunnel, self }, cli.runtime, cli.actor);
  cli.print(
    { role, id: self.id, config: path },
    [
      `Wrote ${printable(path)}.`,
      "Keep a copy of the master key somewhere else: without it the stored messages are lost.",
      `Next, in that folder: \`stowline run\`, and ${next}.`,
    ].join("\n"),
  );
}

function pathOf(cli: Invocation, option: string): string | undefined {
  const path = cli.text(option);
  return path && resolve(path);
}

function checkAddress(option: string, text: string): Address {
  const address = parseAddress(text);
  if (address) return address;
  throw usageError(`--${option} takes HOST:PORT, such as 127.0.0.1:7400, not ${quote(text)}.`);
}

function checkUrl(cli: Invocation, url: string): string {
  const protocol = URL.parse(url)?.protocol;
  if (protocol === "https:" || (protocol === "http:" && cli.flag("plaintext"))) return url;
  if (protocol === "http:") {
    throw usageError("An http:// URL would send messages unencrypted. Use https://, or add --plaintext.");
  }
  throw usageError(`--url takes a URL such as https://hub.example.org:7443, not ${quote(url)}.`);
}
