import { claimedJson } from "../../messages/inbox/claimed_json.ts";
import { LOCAL_AGENT, sealedOff, startLocalPair } from "../../operations/local_pair.ts";
import type { RunningNode } from "../../app/node.ts";
import { usersOf } from "../../app/users.ts";
import { randomBytes, toBase64Url, utf8 } from "../../base/bytes/bytes.ts";
import { DEFAULT_CHANNEL, HUB } from "../../base/message/delivery.ts";
import { printable } from "../../base/text/text.ts";
import { formatSize } from "../../base/text/units.ts";
import { DEFAULT_LEASE_MS } from "../../messages/inbox/inbox.ts";
import type { Command } from "../command.ts";
import type { Invocation } from "../invocation.ts";
import { preview } from "../output.ts";
import { stopSignal } from "../signals.ts";

const MAX_PREVIEW_LENGTH = 400;

export const command: Command = {
  summary: "Try it: a hub and an agent on loopback, in a temporary folder",
  options: { api: { value: "HOST:PORT", help: "The agent's API (default: a free port)" } },
  example: "stowline dev",
  async run(cli) {
    const stop = stopSignal();
    await using cleanUp = new AsyncDisposableStack();
    const dir = cleanUp.adopt(
      await Deno.makeTempDir({ prefix: "stowline-dev-" }),
      (dir) => Deno.remove(dir, { recursive: true }),
    );
    const pair = await startLocalPair(dir, sealedOff(cli.runtime), cli.text("api"));
    const hub = cleanUp.use(pair.hub);
    const agent = cleanUp.use(pair.agent);

    const { token } = await agent.services.enrolment.add({ peer_id: "you", scopes: ["admin"] }, cli.actor);
    await hub.services.enrolment.add({ peer_id: "you", scopes: ["admin"] }, cli.actor, { token });
    const user = "you";
    const password = toBase64Url(randomBytes(12));
    for (const { services } of [hub, agent]) {
      await usersOf(services).add({ name: user, role: "admin" }, password, cli.actor);
    }
    const consoles = { agent_console: `${agent.apiUrl}/console`, hub_console: `${hub.apiUrl}/console` };
    cli.print(
      { agent_api: agent.apiUrl, hub_api: hub.apiUrl, token, dir, ...consoles, user, password },
      [
        `A hub and an agent are running from ${printable(dir)}. Ctrl-C stops them and removes it.`,
        "",
        "Send a message to the agent, and it shows here when it reaches the hub:",
        "",
        `  curl -H 'Authorization: Bearer ${token}' -H 'Content-Type: text/plain' --data-binary 'Hello again' '${agent.apiUrl}/v1/messages?type=greeting'`,
        "",
        `The same token sends the other way, at ${hub.apiUrl}/v1/messages?type=reply&to=${LOCAL_AGENT}`,
        "",
        "Or look in a browser. The password is new with each run:",
        "",
        `  Agent     ${consoles.agent_console}`,
        `  Hub       ${consoles.hub_console}`,
        `  Name      ${user}`,
        `  Password  ${password}`,
        "",
      ].join("\n"),
    );

    const heading = { type: "greeting", correlationId: "", contentType: "text/plain", metadata: {} };
    await agent.services.outbox.send("cli", [{
      peer: HUB,
      channel: DEFAULT_CHANNEL,
      heading,
      payload: utf8("Hello from the edge"),
    }]);
    await Promise.all([showArrivals(cli, hub, HUB, stop), showArrivals(cli, agent, LOCAL_AGENT, stop)]);
  },
};

/** Prints and acks each message that reaches the node, until the signal aborts. */
async function showArrivals(
  cli: Invocation,
  { services: { inbox } }: RunningNode,
  name: string,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    const messages = await inbox.claim({ max: 100, waitMs: 60_000, leaseMs: DEFAULT_LEASE_MS, signal });
    for (const message of messages) {
      const { from, heading, size, payload } = message;
      const text = payload ? preview(payload).slice(0, MAX_PREVIEW_LENGTH) : "(a large message)";
      const json = { to: name, ...claimedJson(message), payload_base64: payload?.toBase64() };
      cli.print(json, `${printable(`${from} -> ${name}  ${heading.type}  ${formatSize(size)}`)}  ${text}`);
    }
    await inbox.ack(messages.map(({ receipt }) => receipt));
  }
}
