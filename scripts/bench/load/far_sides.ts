// The systems that Stowline's sinks deliver to. Each counts what it is given, and does as little else as it can.
import { once } from "node:events";
import { watch } from "node:fs";
import http from "node:http";
import net from "node:net";
import { connectAsync } from "mqtt";
import { frameOf, onFrames } from "./mllp.ts";

const NEWLINE = 10;

/** Where a sink delivers. `delayMs` is how long a webhook's receiver takes for a request. */
export type FarSide =
  | { readonly kind: "webhook"; readonly port: number; readonly delayMs: number; readonly batched: boolean }
  | { readonly kind: "mllp" | "mqtt"; readonly port: number }
  | { readonly kind: "folder"; readonly path: string };

/** Resolves once the far side is ready. It calls `took` with the number of messages in each delivery. */
export async function openFarSide(side: FarSide, took: (messages: number) => void): Promise<void> {
  switch (side.kind) {
    case "webhook":
      return await listen(webhookReceiver(side.delayMs, side.batched, took), side.port);
    case "mllp":
      return await listen(mllpReceiver(took), side.port);
    case "mqtt": {
      const client = await connectAsync({ host: "127.0.0.1", port: side.port, reconnectPeriod: 0 });
      await client.on("message", () => took(1)).subscribeAsync("bench/#");
      return;
    }
    case "folder": {
      const names = new Set<string>();
      watch(side.path, (_event, name) => {
        // A file has a hidden name until it is whole.
        if (name === null || name.startsWith(".") || names.has(name)) return;
        names.add(name);
        took(1);
      });
    }
  }
}

async function listen(server: net.Server, port: number): Promise<void> {
  await once(server.listen(port, "127.0.0.1"), "listening");
}

function webhookReceiver(delayMs: number, batched: boolean, took: (messages: number) => void): net.Server {
  return http.createServer((request, response) => {
    let lines = 0;
    const answer = (): void => {
      response.writeHead(204).end();
      took(batched ? lines : 1);
    };
    request.on("data", (chunk: Uint8Array) => {
      for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) lines++;
    });
    request.on("end", () => delayMs > 0 ? setTimeout(answer, delayMs) : answer());
  });
}

function mllpReceiver(took: (messages: number) => void): net.Server {
  return net.createServer({ noDelay: true }, (socket) => {
    // The node is killed at the end of a run.
    socket.on("error", () => {});
    onFrames(socket, (message) => {
      const controlId = message.split("|", 10)[9];
      socket.write(frameOf(`MSH|^~\\&|LIS|CENTRAL|||20260105000000||ACK|${controlId}|P|2.5.1\rMSA|AA|${controlId}\r`));
      took(1);
    });
  });
}
