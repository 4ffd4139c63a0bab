// Which of the tunnel's transports get through to a hub.
import { messageOf } from "../../base/errors.ts";
import type { Dialled } from "../../net/dial.ts";
import { TRANSPORT_LABELS, type TransportName, TRANSPORTS } from "../../peers/links.ts";
import { dialHub, explainEnding, type HubRoute, isProtocolRefused } from "../../tunnel/agent/dial.ts";
import { type Probe, probeHub } from "../../tunnel/agent/probe.ts";
import type { TransportSetting } from "../../tunnel/agent/transport_choice.ts";

/** The transport that the agent would settle on, what its probe found, and a sentence on each transport. */
export interface TransportReport {
  readonly transport: TransportName;
  readonly probe: Probe;
  readonly summary: string;
}

interface Trial {
  readonly transport: TransportName;
  /** Set if it passes. */
  readonly probe?: Probe;
  readonly failure?: string;
}

/** The hub's certificate, from a handshake for either transport. Which of them pass is the next check's matter. */
export async function checkHandshake(route: HubRoute, setting: TransportSetting): Promise<Dialled["certificate"]> {
  const [preferred, other] = inOrder(setting);
  const { socket, certificate } = await dialHub(route, preferred!).catch((error) => {
    if (!isProtocolRefused(error)) throw error;
    // A server shows its certificate only for a protocol that it speaks, so the second failure may be the true one.
    return dialHub(route, other!).catch((second) => Promise.reject(isProtocolRefused(second) ? error : second));
  });
  socket.destroy();
  return certificate;
}

/** Logs in over each transport. Throws if the hub refuses the login, or if none that the setting allows passes. */
export async function checkTransports(route: HubRoute, setting: TransportSetting): Promise<TransportReport> {
  const trials: Trial[] = [];
  for (const transport of inOrder(setting)) {
    const probe = await probeHub({ ...route, transport }).catch((error): Probe => ({
      refusal: { message: messageOf(error) },
      certificate: undefined,
    }));
    const { refusal } = probe;
    // The hub itself has answered, and would say the same again.
    if (refusal?.code !== undefined && trials.length === 0) throw new Error(explainEnding(refusal));
    trials.push(refusal ? { transport, failure: explainEnding(refusal) } : { transport, probe });
  }
  const summary = trials.map(describeTrial).join(" ");
  const passing = trials.find(({ probe }) => probe);
  if (!passing) throw new Error(summary);
  if (setting !== "auto" && setting !== passing.transport) {
    throw new Error(`${summary} Set tunnel.transport to "auto" or "${passing.transport}".`);
  }
  return { transport: passing.transport, probe: passing.probe!, summary };
}

function inOrder(setting: TransportSetting): readonly TransportName[] {
  return setting === "websocket" ? TRANSPORTS.toReversed() : TRANSPORTS;
}

function describeTrial({ transport, failure }: Trial): string {
  return `${TRANSPORT_LABELS[transport]} ${failure === undefined ? "passes." : `does not pass: ${failure}`}`;
}
