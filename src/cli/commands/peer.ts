import { printable } from "../../base/text/text.ts";
import { removalText, removePeer } from "../../operations/remove_peer.ts";
import type { EnrolmentOptions, PeerSecrets } from "../../peers/enrolment.ts";
import { describePeer, type Peer, type PeerChange, SCOPES } from "../../peers/peer.ts";
import { noSuchPeer } from "../../peers/sqlite_peers.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { fields, table } from "../output.ts";

const FIELD_OPTIONS = {
  scope: { value: "A,B", help: SCOPES.join(", ") },
  resource: { value: "A,B", help: "Limit it to channel:NAME, namespace:NAME or provider:NAME" },
  fingerprint: { value: "SHA256", help: "A client certificate that it may log in with; may be repeated" },
  group: { value: "A,B", help: "The groups that it is in" },
  "display-name": { value: "TEXT", help: "A name for people" },
};
const TOKEN_OPTIONS = {
  token: { value: "TOKEN", help: "Use this token, not a random one; - reads stdin" },
  "no-pin": { help: "Have the agent verify the hub against a CA, not pin its certificate" },
};

const add: Command = {
  summary: "Add an agent or a local program, and show its token once",
  args: ["NAME"],
  options: { agent: { help: "It is an agent: it may open a tunnel" }, ...FIELD_OPTIONS, ...TOKEN_OPTIONS },
  example: "stowline peer add ward-3 --agent",
  async run(cli) {
    const scopes = [...cli.flag("agent") ? ["tunnel:connect"] : [], ...cli.list("scope") ?? []];
    if (scopes.length === 0) throw usageError("Give --agent, or --scope with what it may do.");
    await using services = await cli.services();
    printSecrets(
      cli,
      await services.enrolment.add(
        { ...changeOf(cli), peer_id: cli.args[0]!, scopes },
        cli.actor,
        await tokenOptionsOf(cli),
      ),
    );
  },
};

const list: Command = {
  summary: "List the peers",
  example: "stowline peer list",
  async run(cli) {
    await using services = await cli.services();
    const sourceOf = ({ peer_id }: Peer): string => services.peers.isConfigured(peer_id) ? "config" : "store";
    const peers = services.peers.list().map((peer) => ({ ...describePeer(peer), source: sourceOf(peer) }));
    const rows = peers.map((
      p,
    ) => [
      p.peer_id,
      p.enabled ? "enabled" : "disabled",
      p.scopes.join(),
      p.resources.join() || "all",
      p.groups.join(),
      p.source,
      p.display_name,
    ]);
    cli.print(
      { peers },
      rows.length > 0
        ? table([["NAME", "STATE", "SCOPES", "RESOURCES", "GROUPS", "SOURCE", "DISPLAY NAME"], ...rows])
        : "No peers.",
    );
  },
};

const show: Command = {
  summary: "Show one peer",
  args: ["NAME"],
  example: "stowline peer show ward-3",
  async run(cli) {
    await using services = await cli.services();
    printPeer(cli, services.peers.find(cli.args[0]!) ?? noSuchPeer(cli.args[0]!));
  },
};

const remove: Command = {
  summary: "Remove a peer; messages that wait for it become dead letters",
  args: ["NAME"],
  example: "stowline peer remove ward-3",
  async run(cli) {
    await using services = await cli.services();
    const name = cli.args[0]!;
    const removal = await removePeer(services, name, cli.actor);
    cli.print({ peer_id: name, removed: true, ...removal }, printable(removalText(name, removal)));
  },
};

const rotateToken: Command = {
  summary: "Replace a peer's token; the old one stops working at once",
  args: ["NAME"],
  options: TOKEN_OPTIONS,
  example: "stowline peer rotate-token ward-3",
  async run(cli) {
    await using services = await cli.services();
    printSecrets(
      cli,
      await services.enrolment.rotateToken(cli.args[0]!, cli.actor, await tokenOptionsOf(cli)),
      "join -",
    );
  },
};

export const command: Group = {
  summary: "Manage agents and local programs",
  commands: {
    add,
    list,
    show,
    update: {
      ...updateCommand(
        "Replace a peer's scopes, resources, fingerprints, groups or name",
        "update lab --resource channel:lab",
        changeOf,
      ),
      options: FIELD_OPTIONS,
      details: 'What is not given stays as it is. An empty value, as in --resource "", clears a list.',
    },
    disable: updateCommand("Lock a peer out, and close its tunnel", "disable ward-3", () => ({ enabled: false })),
    enable: updateCommand("Let a disabled peer in again", "enable ward-3", () => ({ enabled: true })),
    remove,
    "rotate-token": rotateToken,
  },
};

function updateCommand(summary: string, example: string, changeFor: (cli: Invocation) => PeerChange): Command {
  return {
    summary,
    args: ["NAME"],
    example: `stowline peer ${example}`,
    async run(cli) {
      const change = changeFor(cli);
      if (Object.values(change).every((value) => value === undefined)) throw usageError("Say what to change.");
      await using services = await cli.services();
      printPeer(cli, await services.peers.updatePeer(cli.args[0]!, change, cli.actor));
    },
  };
}

function changeOf(cli: Invocation): PeerChange {
  return {
    scopes: cli.list("scope"),
    resources: cli.list("resource"),
    fingerprints: cli.list("fingerprint"),
    groups: cli.list("group"),
    display_name: cli.text("display-name"),
  };
}

async function tokenOptionsOf(cli: Invocation): Promise<EnrolmentOptions> {
  const token = cli.text("token");
  return { token: token && await cli.secret(token), pin: !cli.flag("no-pin") };
}

function printPeer(cli: Invocation, peer: Peer): void {
  cli.print(describePeer(peer), fields(describePeer(peer)));
}

function printSecrets(cli: Invocation, secrets: PeerSecrets, use = "init agent --join -"): void {
  const { peer_id, token, join_token } = secrets;
  const text = join_token
    ? `The join token of ${peer_id}, shown only now. On that machine, save it in the file that tunnel.join_file ` +
      `names, or give it to \`stowline ${use}\`.\n\n${join_token}`
    : `The token of ${peer_id}, shown only now. Send it as \`Authorization: Bearer TOKEN\`.\n\n${token}`;
  cli.print(secrets, text);
}
