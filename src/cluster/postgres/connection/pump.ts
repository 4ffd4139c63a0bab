import { type Exchange, Turn } from "./exchange.ts";
import type { PostgresLogin } from "./login.ts";

const READY_FOR_QUERY = "Z".charCodeAt(0);
const HEAD_BYTES = 5;

/** Carries an exchange's requests to a connection, and the answers back, until the exchange breaks. */
export async function pump({ socket, detach }: PostgresLogin, exchange: Exchange): Promise<void> {
  let isAsked = false;
  let scanned = 0;
  let answered = (): void => {};
  detach();
  socket.once("close", () => answered()).on("data", (chunk: Uint8Array) => {
    // Unasked, a server speaks only just before it hangs up.
    if (!isAsked) return;
    exchange.append(chunk);
    const { content } = exchange;
    const view = new DataView(content.buffer, content.byteOffset, content.length);
    while (scanned + HEAD_BYTES <= content.length) {
      const end = scanned + 1 + view.getUint32(scanned + 1);
      if (end > content.length) return;
      if (content[scanned] === READY_FOR_QUERY) return answered();
      scanned = end;
    }
  });
  for (;;) {
    await exchange.turnEnds(Turn.main);
    if (exchange.turn === Turn.broken || socket.destroyed) return;
    const request = exchange.content.slice();
    exchange.clear();
    scanned = 0;
    isAsked = true;
    socket.write(request);
    await new Promise<void>((resolve) => answered = resolve);
    isAsked = false;
    if (socket.destroyed) return;
    exchange.handTo("main");
  }
}
