import { html } from "hono/html";
import { groupsOf } from "../../../peers/groups.ts";
import { hasScope, type Peer } from "../../../peers/peer.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type HtmlContent, link, shorten } from "../format.ts";
import { anchor, badge, card, empty, matches, muted, note, paged, searchBox, table } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";

/** Adds the page that lists the peers. */
export function addPeers(app: ConsoleApp, { peers, role }: ConsoleDeps): void {
  app.get("/peers", ({ var: { request } }) => {
    const q = request.query.get("q") ?? "";
    const found = peers.list().filter((peer) =>
      matches(q, peer.peer_id, peer.display_name, kindOf(peer), ...groupsOf(peer))
    );
    const [rows, pages] = paged(found, request.query.get("page"), (page) => link("/peers", { q, page }));
    const none = q
      ? empty("No peer matches", anchor(link("/peers"), "Show all peers"))
      : empty("No peers yet", "A peer gets a token of its own when it is added.");
    const body = rows.length === 0 ? none : table(rows, [
      { label: "Name", kind: "lead", cell: (peer) => [peer.peer_id, note(shorten(peer.display_name, 80))] },
      { label: "Kind", cell: (peer) => [kindOf(peer), note(peer.groups && `In ${peer.groups.join(", ")}`)] },
      { label: "State", cell: (peer) => peer.enabled ? badge("good", "Enabled") : badge("quiet", "Disabled") },
      {
        label: "Scopes",
        cell: (
          { scopes, resources },
        ) => [scopes.join(", "), note(resources.length > 0 && `Only ${resources.join(", ")}`)],
      },
      request.isAdmin && {
        label: "Actions",
        kind: "actions",
        cell: (peer) => peers.isConfigured(peer.peer_id) ? muted("Set in the config file") : buttons(request, peer),
      },
    ]);
    return request.page({
      title: "Peers",
      section: "Peers",
      intro: `The ${role === "hub" ? "agents and " : ""}programs that may connect to this node.`,
      actions: request.isAdmin && [
        anchor(link("/peers/new", { kind: "program" }), "Add a program", role === "hub" ? "button" : "button solid"),
        role === "hub" && anchor(link("/peers/new", { kind: "agent" }), "Add an agent", "button solid"),
      ],
      body: card("All peers", [body, pages], searchBox(link("/peers"), "Search peers", q)),
    });
  });
}

function kindOf(peer: Peer): string {
  return hasScope(peer, "tunnel:connect") ? "Agent" : "Program";
}

function buttons(request: ConsoleRequest, { peer_id: name, enabled }: Peer): HtmlContent {
  const button = (verb: string, label: string, style = ""): HtmlContent =>
    html`<button formaction="${
      link(`/peers/${verb}`)
    }" class="${style}" aria-label="${label}: ${name}">${label}</button>`;
  return request.post(link("/peers"), { name }, [
    enabled ? button("disable", "Disable") : button("enable", "Enable"),
    button("rotate", "Rotate token"),
    button("remove", "Remove", "danger"),
  ]);
}
