import { html } from "hono/html";
import { toProblem } from "../../server/responses.ts";
import type { PeerSecrets } from "../../../peers/enrolment.ts";
import type { Scope } from "../../../peers/peer.ts";
import { checkAdmin } from "../../../users/user.ts";
import type { ConsoleDeps } from "../deps.ts";
import { type Html, type HtmlContent, link, shorten } from "../format.ts";
import { anchor, banner, note } from "../parts.ts";
import type { ConsoleApp, ConsoleRequest } from "../request.ts";

const PEERS = link("/peers");
const PROGRAM_SCOPES: Record<Exclude<Scope, "tunnel:connect">, string> = {
  "messages:send": "Send messages",
  "messages:receive": "Collect messages",
  "status:read": "Read the status",
  "history:read": "Search the history",
  "history:payload": "Read payloads in the history",
  "history:replay": "Replay from the history",
  "history:purge": "Erase from the history",
  "kv:read": "Read stored values",
  "kv:write": "Write stored values",
  "credentials:read": "Read credentials",
  "admin": "All of these",
};

/** Adds the routes that add, enable, disable and remove a peer, and rotate its token. */
export function addPeerChanges(app: ConsoleApp, { peers, enrolment, log }: ConsoleDeps): void {
  app.get("/peers/new", ({ var: { request } }) => {
    checkAdmin(request.session.user);
    return newPeerPage(request);
  });

  app.post("/peers/new", async ({ var: { request } }) => {
    const scopes = isAgent(request) ? ["tunnel:connect"] : request.form.getAll("scope");
    if (scopes.length === 0) return await newPeerPage(request, "Tick at least one thing that it may do.", 400);
    try {
      const peer = {
        peer_id: request.field("name").trim(),
        display_name: request.field("display_name").trim(),
        scopes,
      };
      return request.done(PEERS, secretNotice(await enrolment.add(peer, request.actor), "init agent --join -"));
    } catch (error) {
      const { detail, status } = toProblem(error, log);
      return await newPeerPage(request, detail, status);
    }
  });

  app.post("/peers/enable", async ({ var: { request } }) => {
    const { peer_id } = await peers.updatePeer(request.field("name"), { enabled: true }, request.actor);
    return request.done(PEERS, banner("good", `Enabled ${peer_id}.`));
  });

  const afterAsking = (
    path: string,
    verb: string,
    consequence: string,
    change: (name: string, actor: string) => Promise<HtmlContent>,
  ): void => {
    app.post(`/peers/${path}`, async ({ var: { request } }) => {
      const name = request.field("name");
      if (request.isConfirmed) return request.done(PEERS, await change(name, request.actor));
      const title = `${verb}: ${shorten(name, 128)}?`;
      return await request.ask({ title, section: "Peers", consequence, verb, cancel: PEERS });
    });
  };

  const lockedOut = "It is locked out at once, until you enable it again. Messages that wait for it are kept.";
  afterAsking("disable", "Disable", lockedOut, async (name, actor) => {
    await peers.updatePeer(name, { enabled: false }, actor);
    return banner("good", `Disabled ${name}.`);
  });
  const replaced =
    "Its token stops working at once. It cannot connect until someone has put the new one on its machine.";
  afterAsking("rotate", "Rotate token", replaced, async (name, actor) => {
    return secretNotice(await enrolment.rotateToken(name, actor), "join -");
  });
  const removed =
    "Its token stops working for good. Messages that wait for it are not delivered, and stay in the outbox as dead letters.";
  afterAsking("remove", "Remove", removed, async (name, actor) => {
    await peers.removePeer(name, actor);
    return banner("good", `Removed ${name}.`);
  });
}

function isAgent({ query }: ConsoleRequest): boolean {
  return query.get("kind") === "agent";
}

function newPeerPage(request: ConsoleRequest, problem?: string, status?: number): Promise<Response> {
  const ticked = problem ? request.form.getAll("scope") : ["messages:send"];
  const scopes = Object.entries(PROGRAM_SCOPES).map(([scope, label]) => {
    const box = html`<input type="checkbox" name="scope" value="${scope}" ${ticked.includes(scope) && "checked"}>`;
    return html`<label class="check">${box} ${label} <code>${scope}</code></label>`;
  });
  const [kind, example] = isAgent(request) ? ["agent", "ward-3"] : ["program", "lab-system"];
  const fields = html`
    ${problem && banner("bad", problem)}
    <label>Name
      <input name="name" value="${request.field("name")}" autocapitalize="none" autocomplete="off" required autofocus>
      ${note(`Letters, digits and _ . @ -, such as ${example}. It cannot be changed later.`)}
    </label>
    <label>Description (optional)<input name="display_name" value="${request.field("display_name")}"></label>
    ${!isAgent(request) && html`<fieldset><legend>It may</legend>${scopes}</fieldset>`}
    <div class="row"><button class="solid">Add ${kind}</button>${anchor(PEERS, "Cancel", "button")}</div>
  `;
  return request.page({
    title: isAgent(request) ? "Add an agent" : "Add a program",
    section: "Peers",
    intro: isAgent(request)
      ? "You get a join token to take to its machine."
      : "You get a token for this node's HTTP API.",
    status,
    body: request.post(link("/peers/new", { kind }), {}, fields, "card padded slim fields"),
  });
}

function secretNotice({ peer_id, token, join_token }: PeerSecrets, command: string): Html {
  const use = join_token
    ? html`On the agent's machine, save it in the file that <code>tunnel.join_file</code> names, or give it to <code>stowline ${command}</code>`
    : html`The program sends it as <code>Authorization: Bearer TOKEN</code>`;
  return html`
    <section class="card padded secret" role="status">
      <h2>The ${join_token ? "join token" : "token"} of ${peer_id}</h2>
      <p><strong>Copy it now: it is shown only this once.</strong> ${use}</p>
      <pre id="secret" tabindex="0">${join_token ?? token}</pre>
      <div class="row"><button class="solid" data-copy="secret" hidden>Copy</button></div>
    </section>
  `;
}
