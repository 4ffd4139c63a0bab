import { claimedJson } from "../../api/views.ts";
import { LOCAL_AGENT, sealedOff, startLocalPair } from "../../app/local_pair.ts";
import type { RunningNode } from "../../app/node.ts";
import { utf8 } from "../../base/bytes.ts";
import { DEFAULT_CHANNEL, HUB } from "../../base/delivery.ts";
import { printable } from "../../base/text.ts";
import { formatSize } from "../../base/units.ts";
import { DEFAULT_LEASE_MS } from "../../inbox/inbox.ts";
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
    const [hub, agent] = [cleanUp.use(pair.hub), cleanUp.use(pair.agent)];

    const { token } = await agent.services.enrolment.add({ peer_id: "you", scopes: ["admin"] }, cli.actor);
    await hub.services.enrolment.add({ peer_id: "you", scopes: ["admin"] }, cli.actor, { token });
    cli.print(
      { agent_api: agent.apiUrl, hub_api: hub.apiUrl, token, dir },
      [
        `A hub and an agent are running from ${printable(dir)}. Ctrl-C stops them and removes it.`,
        "",
        "Send a message to the agent, and it shows here when it reaches the hub:",
        "",
        `  curl -H 'Authorization: Bearer ${token}' --data-binary 'Hello again' '${agent.apiUrl}/v1/messages?type=greeting'`,
        "",
        `The same token sends the other way, at ${hub.apiUrl}/v1/messages?type=reply&to=${LOCAL_AGENT}`,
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
