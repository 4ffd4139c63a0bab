import type { Socket } from "node:net";

interface RuntimeTcp {
  readStart(): void;
  readStop(): void;
}

/** The TCP handle of a TLS socket. The runtime reads on from it while the socket is paused, and keeps all of that. */
export function tcpUnder(socket: Socket): RuntimeTcp | undefined {
  return (socket as Socket & { _handle?: { _parent?: RuntimeTcp } | null })._handle?._parent;
}
